//! The sections of a multipath.conf, with the line of each setting. It judges nothing, as that is
//! for the guest's multipath-tools.

const SECTIONS: [&str; 8] = [
    "defaults",
    "overrides",
    "blacklist",
    "blacklist_exceptions",
    "devices",
    "device",
    "multipaths",
    "multipath",
];

/// The sections that hold settings. A later one outranks an earlier.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Section {
    Defaults,
    Device,
    Overrides,
    Protocol,
    Multipath,
}

#[derive(Debug, Clone)]
pub struct Block {
    pub section: Section,
    pub entries: Vec<Entry>,
}

#[derive(Debug, Clone)]
pub struct Entry {
    pub key: String,
    /// Without its quotes.
    pub value: String,
    pub line: usize,
}

impl Section {
    pub fn name(self) -> &'static str {
        match self {
            Self::Defaults => "defaults",
            Self::Device => "devices",
            Self::Overrides => "overrides",
            Self::Protocol => "protocol",
            Self::Multipath => "multipaths",
        }
    }

    fn at(path: &[&str]) -> Option<Self> {
        match path {
            ["defaults"] => Some(Self::Defaults),
            ["devices", "device"] => Some(Self::Device),
            ["overrides"] => Some(Self::Overrides),
            ["overrides", "protocol"] => Some(Self::Protocol),
            ["multipaths", "multipath"] => Some(Self::Multipath),
            _ => None,
        }
    }
}

impl Block {
    /// Of a key that is given twice, the later line counts.
    pub fn entry(&self, key: &str) -> Option<&Entry> {
        self.entries.iter().rfind(|entry| entry.key == key)
    }

    pub fn value(&self, key: &str) -> Option<&str> {
        self.entry(key).map(|entry| entry.value.as_str())
    }
}

/// In the order in which they open.
pub fn blocks(text: &str) -> Vec<Block> {
    let mut blocks: Vec<Block> = Vec::new();
    // The names of the open sections, and for each the index of its block.
    let (mut path, mut open) = (Vec::new(), Vec::new());
    for (line, text) in (1..).zip(text.lines()) {
        let text = text.trim_start();
        let (key, rest) = first_word(text);
        if text.starts_with('}') {
            path.pop();
            open.pop();
        } else if SECTIONS.contains(&key) || (!key.is_empty() && rest.starts_with('{')) {
            path.push(key);
            let section = Section::at(&path);
            open.push(section.map(|_| blocks.len()));
            blocks.extend(section.map(|section| Block { section, entries: Vec::new() }));
        } else if let Some(&Some(at)) = open.last().filter(|_| !key.is_empty()) {
            let value = match rest.strip_prefix('"') {
                Some(quoted) => quoted.split('"').next().unwrap_or_default(),
                None => first_word(rest).0,
            };
            blocks[at].entries.push(Entry { key: key.to_owned(), value: value.to_owned(), line });
        }
    }
    blocks
}

/// And what follows it. `!` begins a comment, as `#` does.
fn first_word(text: &str) -> (&str, &str) {
    let ends = |c: char| c.is_whitespace() || !c.is_ascii() || "#!{}\"".contains(c);
    let (word, rest) = text.split_at(text.find(ends).unwrap_or(text.len()));
    (word, rest.trim_start())
}
