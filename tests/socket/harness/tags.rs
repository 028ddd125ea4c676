//! Blocks with protection information, and a path that carries it.

use super::{Array, Command, F_T10_PI, IMAGE, MEMORY, Path, Shape, cdb, hex, read, write};

/// A protection field of 001b, which asks for every check, and of 011b, which asks for none.
pub const CHECKED: u8 = 0x20;
pub const UNCHECKED: u8 = 0x60;
/// The tags of an unmapped block.
pub const UNMAPPED: &str = "ffff ffff ffffffff";

/// The CRC examples of SBC-3 4.22.4.4, which have 32 bytes. Zeros before them change no CRC.
#[derive(Debug, Clone, Copy)]
pub enum Example {
    /// Its guard is A293h.
    Ones,
    /// 0224h.
    Rising,
    /// A0B7h.
    Falling,
}

pub fn examples_of(block_size: usize, examples: &[Example]) -> Vec<u8> {
    let block = |example: &Example| {
        let byte = |at: u8| match example {
            Example::Ones => 0xff,
            Example::Rising => at,
            Example::Falling => 0xff - at,
        };
        [vec![0; block_size - 32], (0..32).map(byte).collect()].concat()
    };
    examples.iter().flat_map(block).collect()
}

/// Blocks of 512 bytes.
pub fn examples(examples: &[Example]) -> Vec<u8> {
    examples_of(512, examples)
}

impl Command {
    /// Puts these tags, in hex, before the data that goes out.
    pub fn tagged(self, tags: &str) -> Self {
        let tags = hex(tags);
        Self { tags: tags.len() as u32, out: [tags, self.out].concat(), ..self }
    }

    /// Makes room for the tags of this many blocks before the data that comes in.
    pub fn tag_room(self, blocks: usize) -> Self {
        Self { tags: 8 * blocks as u32, room: 8 * blocks + self.room, ..self }
    }
}

/// WRITE (16) with WRPROTECT 001b.
pub fn write_tagged(lba: u64, data: &[u8], tags: &str) -> Command {
    write(lba, data).with(1, CHECKED).tagged(tags)
}

/// READ (16) with RDPROTECT 001b.
pub fn read_tagged(lba: u64, blocks: usize) -> Command {
    read(lba, blocks).with(1, CHECKED).tag_room(blocks)
}

/// A 32-byte command. `expected` is its reference tag, application tag and mask, in hex.
pub fn long(action: u8, flags: u8, lba: u64, expected: &str, blocks: usize) -> Command {
    cdb(&format!(
        "7f 00 00000000 00 18 00{action:02x} {flags:02x} 00 {lba:016x} {expected} {blocks:08x}"
    ))
}

impl Array {
    /// As [`Self::path`], with the feature T10_PI.
    pub fn tag_path(&self, nexus: &str) -> Path {
        let shape = Shape { features: Shape::LINUX.features | F_T10_PI, ..Shape::LINUX };
        let path = Path::unstarted(&self.socket(nexus), shape);
        path.start();
        for lun in self.status()["luns"].as_array().unwrap() {
            path.attentions_on(lun["id"].as_u64().unwrap() as u16);
        }
        path
    }
}

impl Path {
    /// Checks the tags that the medium has for these blocks of 512 bytes, and returns their data.
    #[track_caller]
    pub fn expect_tags(&self, lba: u64, tags: &str) -> Vec<u8> {
        let (tags, count) = (hex(tags), hex(tags).len() / 8);
        let mut found = self.good(&read(lba, count).with(1, UNCHECKED).tag_room(count));
        let data = found.split_off(tags.len());
        assert_eq!(format!("{found:02x?}"), format!("{tags:02x?}"));
        data
    }
}

/// `keys` are those of the LUN, after its store.
pub fn on_each_tagged_store(keys: &str, check: impl Fn(&Array, &Path)) {
    for store in [MEMORY, IMAGE] {
        eprintln!("{store}");
        let array = Array::new(&format!("{store}{keys}"));
        check(&array, &array.tag_path("a1"));
    }
}

pub const TYPE_1: &str = "protection = 'type1'\n";
