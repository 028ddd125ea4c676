//! Claims a directory, and creates and removes the sockets in it. Nothing is ever deleted but
//! a socket that nobody listens on, or one that we made.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use rustix::net::SocketAddrUnix;

use crate::config::Topology;
use crate::control::{Dir, Error};
use crate::unix;

/// The longest socket path: the room in `sockaddr_un`, less the NUL that QEMU wants.
const MAX_PATH: usize = 107;

/// A directory that no other server can use while this lives.
#[derive(Debug)]
pub struct Claim {
    lock: File,
    dir: Dir,
    /// By nexus.
    paths: Vec<PathBuf>,
    group: Option<u32>,
}

fn failure(path: &Path, error: impl Into<io::Error>) -> Error {
    Error::refused(format!("{}: {}", path.display(), error.into()))
}

impl Claim {
    pub fn new(dir: &Dir, topology: &Topology, group: Option<&str>) -> Result<Self, Error> {
        let paths = topology.nexuses().map(|nexus| dir.socket(topology.nexus_name(nexus)));
        Self::with_paths(dir, paths.collect(), group)
    }

    /// `paths` are those of the sockets beside the control socket.
    pub fn with_paths(dir: &Dir, paths: Vec<PathBuf>, group: Option<&str>) -> Result<Self, Error> {
        if let Some(path) =
            paths.iter().chain([&dir.control()]).find(|path| path.as_os_str().len() > MAX_PATH)
        {
            return Err(Error::usage(format!(
                "the socket path {} is too long: it has {} bytes, and the limit is {MAX_PATH}; give --dir a shorter directory",
                path.display(),
                path.as_os_str().len()
            )));
        }
        let group = group.map(find_group).transpose()?;

        DirBuilder::new().recursive(true).mode(0o700).create(dir.path()).map_err(|error| {
            Error::refused(format!(
                "the directory {} cannot be made: {error}; choose another with --dir",
                dir.path().display()
            ))
        })?;
        dir.check_owner()?;
        let lock = File::open(dir.path()).map_err(|error| failure(dir.path(), error))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { lock, dir: dir.clone(), paths, group }),
            Err(TryLockError::WouldBlock) => Err(already_served(dir.path())),
            Err(TryLockError::Error(error)) => Err(failure(dir.path(), error)),
        }
    }

    /// Creates the control socket last, so that whoever sees it may use the others.
    pub fn bind(self) -> Result<Sockets, Error> {
        let control = self.dir.control();
        let mut stale = Vec::new();
        for path in self.paths.iter().chain([&control]) {
            stale.extend(is_stale(path)?.then_some(path));
        }
        stale
            .into_iter()
            .try_for_each(|path| fs::remove_file(path).map_err(|error| failure(path, error)))?;

        if let Some(group) = self.group {
            let share = || {
                std::os::unix::fs::fchown(&self.lock, None, Some(group))?;
                self.lock
                    .set_permissions(Permissions::from_mode(self.lock.metadata()?.mode() | 0o010))
            };
            share().map_err(|error| {
                Error::refused(format!(
                    "{} cannot be shared with group {group}: {error}",
                    self.dir.path().display()
                ))
            })?;
        }
        let bind =
            |path: &Path, group| Socket::bind(path, group).map_err(|error| failure(path, error));
        let nexuses =
            self.paths.iter().map(|path| bind(path, self.group)).collect::<Result<_, _>>()?;
        Ok(Sockets { control: bind(&control, None)?, nexuses, _lock: self.lock })
    }
}

fn already_served(path: &Path) -> Error {
    Error::refused(format!(
        "{} is already served by another process; stop that one, or give this one another --dir",
        path.display()
    ))
}

fn find_group(name: &str) -> Result<u32, Error> {
    match nix::unistd::Group::from_name(name) {
        Ok(Some(group)) => Ok(group.gid.as_raw()),
        _ => name
            .parse()
            .ok()
            .filter(|&id| id != u32::MAX)
            .ok_or_else(|| Error::usage(format!("there is no group called {name:?}"))),
    }
}

/// Whether a dead server's socket is in the way. Anything else in the way is an error.
fn is_stale(path: &Path) -> Result<bool, Error> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
        Err(error) => return Err(failure(path, error)),
        Ok(found) if found.file_type().is_socket() => {}
        Ok(_) => {
            return Err(Error::refused(format!(
                "{} exists and is not a socket; move it away, or use another --dir",
                path.display()
            )));
        }
    }
    match unix::connect(path) {
        Err(Errno::CONNREFUSED) => Ok(true),
        Ok(_) | Err(Errno::AGAIN | Errno::PROTOTYPE) => Err(already_served(path)),
        Err(error) => Err(failure(path, error)),
    }
}

#[derive(Debug)]
pub struct Sockets {
    pub control: Socket,
    pub nexuses: Vec<Socket>,
    /// Declared last, and so held until the sockets are gone.
    _lock: File,
}

/// A listening socket that does not block. Its file goes when it is dropped.
#[derive(Debug)]
pub struct Socket {
    pub listener: UnixListener,
    path: PathBuf,
    inode: u64,
}

impl Socket {
    fn bind(path: &Path, group: Option<u32>) -> io::Result<Self> {
        let fd = unix::socket()?;
        // The file takes its mode from the descriptor, so it is private from the start.
        rustix::fs::fchmod(&fd, rustix::fs::Mode::RUSR | rustix::fs::Mode::WUSR)?;
        rustix::net::bind(&fd, &SocketAddrUnix::new(path)?)?;
        let listening = rustix::net::listen(&fd, 512);
        let socket = Self {
            listener: fd.into(),
            path: path.to_owned(),
            inode: fs::symlink_metadata(path)?.ino(),
        };
        listening?;
        if group.is_some() {
            std::os::unix::fs::lchown(path, None, group)?;
            fs::set_permissions(path, Permissions::from_mode(0o660))?;
        }
        Ok(socket)
    }

    /// Whether its file is still there.
    pub fn exists(&self) -> bool {
        fs::symlink_metadata(&self.path)
            .is_ok_and(|found| found.file_type().is_socket() && found.ino() == self.inode)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if self.exists() {
            // If this fails, the next server finds the socket stale and replaces it.
            fs::remove_file(&self.path).ok();
        }
    }
}
