//! The user's running labs, wherever their directories are: a link to each, named after its process.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, symlink};
use std::path::PathBuf;

use serde::Serialize;

use crate::control::{Dir, Error};
use crate::unix;

#[derive(Debug, Serialize)]
pub struct Running {
    pub dir: PathBuf,
    pub pid: i32,
}

/// This process's link, which goes when this is dropped.
#[derive(Debug)]
pub struct Entry(PathBuf);

fn folder() -> Result<Dir, Error> {
    let folder = Dir::of_user("vhost-alua-labs");
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder.path())
        .map_err(|error| Error::refused(format!("{}: {error}", folder.path().display())))?;
    folder.check_owner().map(|()| folder)
}

impl Entry {
    /// The lab must be listening already.
    pub fn new(dir: &Dir) -> Result<Self, Error> {
        let entry = Self(folder()?.path().join(std::process::id().to_string()));
        // A lab that was killed may have had the same id.
        let _absent = fs::remove_file(&entry.0);
        symlink(dir.path(), &entry.0)
            .map_err(|error| Error::refused(format!("{}: {error}", entry.0.display())))?;
        Ok(entry)
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        // If this fails, `running` removes it.
        let _ = fs::remove_file(&self.0);
    }
}

/// Also forgets the labs that were killed.
pub fn running() -> Result<Vec<Running>, Error> {
    let links = fs::read_dir(folder()?.path()).map_err(Error::refused)?;
    let mut labs = Vec::from_iter(links.flatten().filter_map(|link| {
        let (pid, dir) =
            (link.file_name().to_str()?.parse().ok()?, fs::read_link(link.path()).ok()?);
        let is_alive = match unix::connect(&Dir::choose(Some(&dir)).control()) {
            Ok(stream) => unix::peer_pid(&stream) == Some(pid),
            Err(error) => error == rustix::io::Errno::AGAIN,
        };
        if !is_alive {
            drop(Entry(link.path()));
        }
        is_alive.then_some(Running { dir, pid })
    }));
    labs.sort_by(|a, b| a.dir.cmp(&b.dir));
    Ok(labs)
}
