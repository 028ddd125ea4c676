//! The directory that holds an array's sockets.

use std::env;
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::error::Error;

/// An absolute path to the sockets of one array.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Dir(PathBuf);

impl Dir {
    /// `--dir`, else `$VHOST_ALUA_DIR`, else a folder of the user's own.
    pub fn choose(flag: Option<&Path>) -> Self {
        let path = flag.map(Path::to_owned).or_else(|| variable("VHOST_ALUA_DIR"));
        path.map_or_else(|| Self::of_user("vhost-alua"), Self::new)
    }

    /// The user's own folder of that name.
    pub fn of_user(name: &str) -> Self {
        let runtime = variable("XDG_RUNTIME_DIR").map(|folder| folder.join(name));
        Self::new(runtime.unwrap_or_else(|| env::temp_dir().join(format!("{name}-{}", user()))))
    }

    fn new(path: PathBuf) -> Self {
        Self(std::path::absolute(&path).unwrap_or(path))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn control(&self) -> PathBuf {
        self.socket("control")
    }

    /// The socket of the nexus called `name`.
    pub fn socket(&self, name: &str) -> PathBuf {
        self.0.join(format!("{name}.sock"))
    }

    /// Refuses a directory, or a link to one, that belongs to someone else: its owner could put
    /// other sockets in the place of ours.
    pub fn check_owner(&self) -> Result<(), Error> {
        let owners =
            || io::Result::Ok((fs::symlink_metadata(&self.0)?.uid(), fs::metadata(&self.0)?.uid()));
        let shown = self.0.display();
        let (link, target) =
            owners().map_err(|error| Error::refused(format!("{shown}: {error}")))?;
        let other_user = if target != user() {
            Some(target)
        } else {
            Some(link).filter(|&uid| uid != user() && uid != 0)
        };
        match other_user {
            None => Ok(()),
            Some(uid) => Err(Error::refused(format!(
                "{shown} is owned by another user (uid {uid}); give --dir a directory of your own"
            ))),
        }
    }
}

fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

fn user() -> u32 {
    rustix::process::geteuid().as_raw()
}
