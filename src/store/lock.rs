//! Keeps a second array, and QEMU, away from an image that is being served.

use std::fs::File;
use std::io;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

/// QEMU takes a shared lock on byte 100 + P for each permission P that it uses, and on byte
/// 200 + P for each that it denies to others.
const USES: i64 = 100;
const DENIES: i64 = 200;
const READ: i64 = 0;
const WRITE: i64 = 1;
const RESIZE: i64 = 3;
/// A byte that QEMU never locks.
const ARRAY: i64 = 300;

/// Takes the locks, or returns false if another program has the image. They last as long as `file`.
pub fn claim(file: &File, writable: bool) -> io::Result<bool> {
    if writable {
        return set(file, libc::F_WRLCK, 0, 0);
    }
    // A read-only descriptor can take only shared locks, so use QEMU's scheme of locked bytes. QEMU
    // may then read the image too. A second array may not, because it would show the same WWID.
    for byte in [USES + READ, DENIES + WRITE, DENIES + RESIZE, ARRAY] {
        if !set(file, libc::F_RDLCK, byte, 1)? {
            return Ok(false);
        }
    }
    for byte in [USES + WRITE, USES + RESIZE, ARRAY] {
        if !is_free(file, byte)? {
            return Ok(false);
        }
    }
    Ok(true)
}

fn set(file: &File, kind: i32, start: i64, len: i64) -> io::Result<bool> {
    match fcntl(file, FcntlArg::F_OFD_SETLK(&range(kind, start, len))) {
        Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
        result => Ok(result.map(|_| true)?),
    }
}

fn is_free(file: &File, byte: i64) -> io::Result<bool> {
    let mut lock = range(libc::F_WRLCK, byte, 1);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock))?;
    Ok(i32::from(lock.l_type) == libc::F_UNLCK)
}

fn range(kind: i32, start: i64, len: i64) -> libc::flock {
    libc::flock {
        l_type: kind as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: start,
        l_len: len,
        l_pid: 0,
    }
}
