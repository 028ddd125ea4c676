//! The file beside an image that holds its protection information: a header, and then the records
//! of `store::records`. It is sparse, and what it lacks reads as zeros.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use super::{Range, TagFormat};

const VERSION: u32 = 1;
/// The header is one line of text, padded with zeros to this size.
const HEADER_SIZE: u64 = 4096;
const MAGIC: &str = "vhost-alua tags, version ";

#[derive(Debug)]
pub struct TagFile {
    pub(super) format: TagFormat,
    /// `None` for a read-only image that has never had tags.
    file: Option<File>,
}

impl TagFile {
    /// Opens the file, or makes it. The caller holds the image's lock, which covers this file too.
    pub fn open(path: &Path, format: TagFormat, read_only: bool) -> io::Result<Self> {
        match fs::metadata(path) {
            // Checked before opening, because opening a FIFO blocks.
            Ok(found) if !found.is_file() => {
                return Err(io::Error::other("it is not a regular file"));
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound && read_only => {
                return Ok(Self { format, file: None });
            }
            _ => {}
        }
        let file = File::options().read(true).write(!read_only).create(!read_only).open(path)?;
        let TagFormat { kind, block_size } = format;
        let header = format!("{MAGIC}{VERSION}, {kind}, {block_size}-byte blocks\n");
        let mut found = [0; 128];
        read_or_zeros(&file, 0, &mut found)?;
        // A crash as the file was made can leave it empty, or with zeros in place of its header.
        let is_new = found == [0; 128] && file.metadata()?.len() <= header.len() as u64;
        if is_new && !read_only {
            file.write_all_at(header.as_bytes(), 0)?;
            file.sync_all()?;
            path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())?;
        } else if !is_new && !found.starts_with(header.as_bytes()) {
            return Err(io::Error::other(mismatch(&found, header.trim_end())));
        }
        Ok(Self { format, file: Some(file) })
    }

    pub(super) fn read(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        into.fill(0);
        self.file.as_ref().map_or(Ok(()), |file| read_or_zeros(file, HEADER_SIZE + offset, into))
    }

    pub(super) fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.writable()?.write_all_at(bytes, HEADER_SIZE + offset)
    }

    pub(super) fn clear(&self, range: Range) -> io::Result<()> {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match rustix::fs::fallocate(self.writable()?, flags, HEADER_SIZE + range.offset, range.len)
        {
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => range
                .split(256 << 10)
                .try_for_each(|piece| self.write(piece.offset, &vec![0; piece.len as usize])),
            result => Ok(result?),
        }
    }

    pub(super) fn flush(&self) -> io::Result<()> {
        self.writable()?.sync_data()
    }

    fn writable(&self) -> io::Result<&File> {
        self.file.as_ref().ok_or_else(|| io::ErrorKind::ReadOnlyFilesystem.into())
    }
}

/// Leaves the part of `into` that lies past the end of the file as it is.
fn read_or_zeros(file: &File, mut offset: u64, mut into: &mut [u8]) -> io::Result<()> {
    while !into.is_empty() {
        match file.read_at(into, offset) {
            Ok(0) => break,
            Ok(done) => (offset, into) = (offset + done as u64, &mut into[done..]),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Why a file that begins with `found` cannot serve a LUN whose header would be `wanted`.
fn mismatch(found: &[u8], wanted: &str) -> String {
    let text = String::from_utf8_lossy(found);
    let line = text.lines().next().unwrap_or_default().trim_end_matches('\0');
    let [ours, theirs] = [wanted, line].map(|it| it.strip_prefix(MAGIC)?.split_once(", "));
    let why = match (ours, theirs) {
        (Some((known, wanted)), Some((version, format))) if known == version => {
            format!("it has tags for {}, and the LUN has {wanted}", format.escape_debug())
        }
        (_, Some((version, _))) => format!(
            "it has format version {}, and this program knows only {VERSION}",
            version.escape_debug()
        ),
        _ => "it is not a file of tags".to_owned(),
    };
    format!("{why}; it is left as it is, and if you remove it the tags are computed anew")
}
