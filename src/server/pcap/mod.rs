//! The file of `trace on --pcap`, and the thread that writes it from a bounded queue.

mod frames;

use std::fs::{self, File};
use std::io::{self, BufWriter, Read};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use rustix::fs::{OFlags, fcntl_setfl};

use self::frames::Frames;
use crate::config::Topology;
use crate::engine::capture::{Record, Sink};
use crate::text::count;

/// The most memory that records take while they wait for the file.
const MAX_QUEUED: usize = 64 << 20;
/// What a record is counted as beside its data: itself, a CDB or sense data, and its place in the queue.
const OVERHEAD: usize = 512;
/// The end of a capture gives up on a file that takes no record for this long.
const PATIENCE: Duration = Duration::from_secs(10);
/// The first bytes of every pcapng file.
const MAGIC: [u8; 4] = *b"\n\r\r\n";

enum Entry {
    Record(Record),
    /// With the number of records that were lost after the last one.
    End(u64),
}

/// What the thread shares with the engine.
#[derive(Default)]
struct Progress {
    /// In bytes.
    queued: AtomicUsize,
    failure: OnceLock<io::Error>,
}

pub struct PcapFile {
    path: PathBuf,
    queue: mpsc::Sender<Entry>,
    progress: Arc<Progress>,
    /// Nothing is sent. The sender goes when the thread ends.
    ended: mpsc::Receiver<()>,
    lost: u64,
}

impl PcapFile {
    /// May wait for a file system, so it is not for the engine's thread.
    pub fn create(path: &Path, topology: Topology) -> io::Result<Self> {
        let mut frames = Frames::new(BufWriter::with_capacity(1 << 16, open(path)?), topology)?;
        frames.flush()?;
        let ((queue, entries), (running, ended)) = (mpsc::channel(), mpsc::channel());
        let progress = Arc::new(Progress::default());
        let shared = Arc::clone(&progress);
        thread::Builder::new().name("pcap".into()).spawn(move || {
            if let Err(error) = write(&mut frames, &entries, &shared.queued) {
                _ = shared.failure.set(error);
            }
            drop((frames, running));
        })?;
        Ok(Self { path: path.to_owned(), queue, progress, ended, lost: 0 })
    }

    fn check(&self) -> Result<(), String> {
        self.progress.failure.get().map_or(Ok(()), |error| Err(self.says("ends early", error)))
    }

    fn says(&self, what: &str, why: impl std::fmt::Display) -> String {
        format!("the capture {} {what}: {why}", self.path.display())
    }
}

impl Sink for PcapFile {
    fn admit(&self, data: usize) -> Result<(), String> {
        self.check()?;
        match self.progress.queued.load(Ordering::Relaxed) + OVERHEAD + data {
            ..=MAX_QUEUED => Ok(()),
            _ => Err(self.says("is losing records", too_fast())),
        }
    }

    fn push(&mut self, record: Record) {
        self.lost += record.lost;
        self.progress.queued.fetch_add(OVERHEAD + record.data.len(), Ordering::Relaxed);
        // A thread that has ended has left its failure.
        _ = self.queue.send(Entry::Record(record));
    }

    fn finish(self: Box<Self>, lost: u64) -> Result<(), String> {
        _ = self.queue.send(Entry::End(lost));
        let queued = || self.progress.queued.load(Ordering::Relaxed);
        let mut before = queued();
        while self.ended.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
            if std::mem::replace(&mut before, queued()) == before {
                let why = format!("the file has taken nothing for {} s", PATIENCE.as_secs());
                return Err(self.says("is not complete", why));
            }
        }
        self.check()?;
        match self.lost + lost {
            0 => Ok(()),
            lost => {
                Err(self.says(&format!("lacks {}", count(lost as usize, "record")), too_fast()))
            }
        }
    }
}

fn too_fast() -> String {
    format!("more than {} MiB had to wait for the file", MAX_QUEUED >> 20)
}

/// Only a capture is replaced, since a mistyped name, or a stranger's scenario, could name an image.
fn open(path: &Path) -> io::Result<File> {
    let found = fs::metadata(path).ok();
    let is_pipe = found.as_ref().is_some_and(|it| it.file_type().is_fifo());
    if let Some(found) = found.filter(|_| !is_pipe) {
        let mut head = Vec::new();
        if found.is_file() {
            File::open(path)?.take(MAGIC.len() as u64).read_to_end(&mut head)?;
        }
        if !found.is_file() || !(head.is_empty() || head == MAGIC) {
            return Err(io::Error::other("it exists, and is not a capture; choose another name"));
        }
    }
    // Without O_NONBLOCK, opening a pipe waits for its reader without limit.
    let mut options = File::options();
    options.write(true).create(true).truncate(true).custom_flags(libc::O_NONBLOCK);
    let file = options.open(path).map_err(|error| match error.raw_os_error() {
        Some(libc::ENXIO) if is_pipe => io::Error::other("nothing reads that pipe"),
        _ => error,
    })?;
    fcntl_setfl(&file, OFlags::empty())?;
    Ok(file)
}

/// Flushes whenever the queue is empty, so that the file can be read while it grows.
fn write(
    frames: &mut Frames<BufWriter<File>>,
    entries: &mpsc::Receiver<Entry>,
    queued: &AtomicUsize,
) -> io::Result<()> {
    for first in entries {
        for entry in [first].into_iter().chain(entries.try_iter()) {
            match entry {
                Entry::Record(record) => {
                    frames.add(&record)?;
                    queued.fetch_sub(OVERHEAD + record.data.len(), Ordering::Relaxed);
                }
                Entry::End(lost) => return frames.add_loss(lost).and_then(|()| frames.flush()),
            }
        }
        frames.flush()?;
    }
    Ok(())
}
