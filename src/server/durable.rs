//! Changing a file so that the change outlasts a power failure, or else does not happen.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

/// Puts `bytes` in the place of `file`, making its folder if need be. After an error the file is
/// as it was, unless the error says otherwise.
///
/// The caller must be the only writer, as the temporary files have fixed names. A crash then
/// leaves no more than one of each.
pub fn replace(file: &Path, bytes: &[u8]) -> io::Result<()> {
    let (draft, backup) = (file.with_extension("new"), file.with_extension("old"));
    let replaced = make_folder(folder(file)).and_then(|()| {
        let mut out = File::create(&draft)?;
        out.write_all(bytes)?;
        out.sync_all()?;
        let existed = back_up(file, &backup)?;
        fs::rename(&draft, file)?;
        // The rename shows already, so a restart would load a change that was refused.
        sync(folder(file)).map_err(|error| {
            let undone = if existed { fs::rename(&backup, file) } else { fs::remove_file(file) };
            sync(folder(file)).ok();
            match undone {
                Ok(()) => error,
                Err(why) => io::Error::other(format!(
                    "{error}; nor can the file be put back ({why}), so a restart would load the change"
                )),
            }
        })
    });
    for temporary in [draft, backup] {
        fs::remove_file(temporary).ok();
    }
    replaced
}

pub fn remove(file: &Path) -> io::Result<()> {
    fs::remove_file(file)?;
    sync(folder(file))
}

/// Gives `file` a second name, or a copy where there are no hard links. Returns whether it exists.
fn back_up(file: &Path, backup: &Path) -> io::Result<bool> {
    fs::remove_file(backup).ok();
    let copy = || fs::copy(file, backup).and_then(|_| File::open(backup)?.sync_all());
    match fs::hard_link(file, backup).or_else(|_| copy()) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        result => result.map(|()| true),
    }
}

/// Makes `dir` and its ancestors. One whose entry cannot be synced is removed again, or the next
/// call would take it for durable.
pub fn make_folder(dir: &Path) -> io::Result<()> {
    if dir.exists() || folder(dir) == dir {
        return Ok(());
    }
    make_folder(folder(dir))?;
    // `recursive` lets another array make the folder at the same moment.
    DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
    sync(folder(dir)).inspect_err(|_| _ = fs::remove_dir(dir))
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn sync(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}
