//! What a server needs of its process: limits, threads and entropy.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread::{self, JoinHandle};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub fn prepare() -> io::Result<()> {
    // Each queue of each nexus takes two descriptors. If the limit cannot be raised, a front end
    // that needs more is refused when it connects.
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).ok();
    // A write past the file size limit should fail its command, and not end the process.
    signal_hook::flag::register(libc::SIGXFSZ, Arc::new(AtomicBool::new(false))).map(drop)
}

pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    thread::Builder::new().name(name.into()).spawn(work)
}

pub fn random<const N: usize>() -> io::Result<[u8; N]> {
    // getrandom(2) never returns short for up to 256 bytes.
    let mut bytes = [0; N];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())?;
    Ok(bytes)
}
