//! The store of every LUN, and the order in which jobs may run on each.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use arrayvec::ArrayVec;
use vm_memory::GuestAddress;
use vmm_sys_util::eventfd::EventFd;

use super::batch::{self, Batch, MAX_BATCH};
use super::execute::execute;
use super::pool::{Finished, Pool};
use super::{
    Buffer, Compare, GuestRam, Image, Job, Memory, Op, OpError, OpResult, Output, Range, Ticket,
};

/// How many jobs of one image run at once. Flushes have a queue of their own, so that many slow
/// flushes cannot hold up reads and writes.
const MAX_DATA_JOBS: usize = 64;
const MAX_FLUSH_JOBS: usize = 32;

#[derive(Debug)]
pub enum Store {
    Memory(Memory),
    Image(Arc<Image>),
}

#[derive(Debug, Default)]
struct JobQueue {
    queue: VecDeque<Job>,
    running: usize,
    /// The running job is exclusive, so no other may start.
    exclusive: bool,
}

impl JobQueue {
    fn admit(&mut self, limit: usize) -> Option<Job> {
        let alone = self.queue.front()?.op.is_exclusive();
        if self.exclusive || self.running >= if alone { 1 } else { limit } {
            return None;
        }
        self.running += 1;
        self.exclusive = alone;
        self.queue.pop_front()
    }
}

#[derive(Debug)]
struct Disk {
    store: Store,
    data: JobQueue,
    flushes: JobQueue,
}

impl Disk {
    fn queue_for(&mut self, op: &Op) -> &mut JobQueue {
        if *op == Op::Flush { &mut self.flushes } else { &mut self.data }
    }

    /// The read as part of a batch, if it can be one.
    fn batched<'a>(
        &'a self,
        range: Range,
        ram: &'a GuestRam,
        buffer: &Buffer,
    ) -> Option<batch::Read<'a>> {
        let Store::Image(image) = &self.store else { return None };
        Some(batch::Read {
            file: image.without_waiting(range).filter(|_| !self.data.exclusive)?,
            offset: range.offset,
            into: buffer.whole(ram, range.len as usize)?,
        })
    }

    fn dispatch(&mut self, pool: &Pool) {
        let Store::Image(image) = &self.store else { return };
        while let Some(job) =
            self.data.admit(MAX_DATA_JOBS).or_else(|| self.flushes.admit(MAX_FLUSH_JOBS))
        {
            pool.submit(job, Arc::clone(image));
        }
    }
}

/// Stores by LUN number. The caller names only LUNs that it has inserted.
#[derive(Debug)]
pub struct Disks {
    disks: Vec<Option<Box<Disk>>>,
    pool: Pool,
    batch: Batch,
}

impl Disks {
    /// `wake` is signalled when [`Self::finished`] has something.
    pub fn new(wake: EventFd) -> Self {
        Self { disks: Vec::new(), pool: Pool::new(wake), batch: Batch::default() }
    }

    fn disk(&mut self, lun: u16) -> &mut Disk {
        self.disks[usize::from(lun)].as_mut().expect("every LUN of the array has a store")
    }

    pub fn insert(&mut self, lun: u16, store: Store) {
        let index = usize::from(lun);
        if self.disks.len() <= index {
            self.disks.resize_with(index + 1, || None);
        }
        self.disks[index] =
            Some(Box::new(Disk { store, data: JobQueue::default(), flushes: JobQueue::default() }));
    }

    /// Whether every LUN is in memory, and has never been written.
    pub fn are_blank(&self) -> bool {
        self.disks
            .iter()
            .flatten()
            .all(|disk| matches!(&disk.store, Store::Memory(it) if it.is_blank()))
    }

    /// Drops the store. The caller has cancelled or awaited its jobs.
    pub fn remove(&mut self, lun: u16) {
        self.disks[usize::from(lun)] = None;
    }

    pub fn resize(&mut self, lun: u16, size: u64) -> io::Result<()> {
        match &mut self.disk(lun).store {
            Store::Memory(memory) => memory.resize(size),
            Store::Image(image) => image.reserve(size)?,
        }
        Ok(())
    }

    /// Flushes one image, or all, on the calling thread. An error names its image.
    pub fn flush(&self, lun: Option<u16>) -> Result<(), String> {
        let disks = lun.map_or(&self.disks[..], |lun| &self.disks[lun.into()..=lun.into()]);
        let errors: Vec<_> = disks
            .iter()
            .flatten()
            .filter_map(|disk| match &disk.store {
                Store::Image(image) => image
                    .flush()
                    .err()
                    .map(|error| format!("{}: cannot flush: {error}", image.path().display())),
                Store::Memory(_) => None,
            })
            .collect();
        if errors.is_empty() { Ok(()) } else { Err(errors.join("\n")) }
    }

    /// Does the operation now if that takes no waiting. Otherwise it has to be submitted.
    pub fn run_now(
        &mut self,
        lun: u16,
        op: &Op,
        ram: &GuestRam,
        buffer: &Buffer,
    ) -> Option<OpResult> {
        let disk = self.disk(lun);
        match (&mut disk.store, op) {
            (Store::Memory(_), Op::Verify(_, Compare::Nothing)) => Some(Ok(Output::Nothing)),
            (Store::Memory(memory), _) => Some(execute(memory, op, ram, buffer)),
            (Store::Image(image), &Op::Read(range)) if !disk.data.exclusive => {
                image.read_cached(range, ram, buffer).then_some(Ok(Output::Nothing))
            }
            _ => None,
        }
    }

    /// Does an operation on the calling thread, with `data` as its buffer. The caller has awaited the
    /// LUN's jobs.
    pub fn run_with_data(&mut self, lun: u16, op: &Op, data: &[u8]) -> OpResult {
        let ram = GuestRam::from_ranges(&[(GuestAddress(0), data.len().max(1))])
            .map_err(|_| OpError::Buffer)?;
        let mut buffer = Buffer::default();
        buffer.push(0, data.len());
        buffer.write(&ram, data)?;
        match &mut self.disk(lun).store {
            Store::Memory(memory) => execute(memory, op, &ram, &buffer),
            Store::Image(image) => execute(&mut &**image, op, &ram, &buffer),
        }
    }

    /// Whether a read should be kept for [`Self::read_together`].
    pub fn suits_batch(&mut self, lun: u16, range: Range, ram: &GuestRam, buffer: &Buffer) -> bool {
        self.disk(lun).batched(range, ram, buffer).is_some() && self.batch.is_usable()
    }

    /// Serves those reads that the page cache has, and returns a bit for each. The others have
    /// to be submitted.
    pub fn read_together<'a>(
        &mut self,
        ram: &GuestRam,
        reads: impl Iterator<Item = (u16, Range, &'a Buffer)>,
    ) -> u32 {
        let reads: ArrayVec<_, MAX_BATCH> = reads
            .take(MAX_BATCH)
            .map(|(lun, range, buffer)| {
                self.disks[usize::from(lun)].as_ref()?.batched(range, ram, buffer)
            })
            .collect();
        self.batch.read(&reads)
    }

    /// Prefetches the start of a memory LUN's data into the processor's cache. Does nothing for an
    /// image.
    pub fn prefetch(&mut self, lun: u16, offset: u64) {
        if let Store::Memory(memory) = &self.disk(lun).store {
            memory.prefetch(offset);
        }
    }

    pub fn submit(&mut self, job: Job) {
        let lun = job.lun;
        self.disk(lun).queue_for(&job.op).queue.push_back(job);
        self.dispatch(lun);
    }

    /// Cancels the jobs of a LUN that `wanted` picks and that have not begun. Returns their
    /// tickets.
    pub fn cancel(&mut self, lun: u16, wanted: impl Fn(Ticket) -> bool) -> Vec<Ticket> {
        let disk = self.disk(lun);
        let mut cancelled = Vec::new();
        for queue_for in [&mut disk.data, &mut disk.flushes] {
            queue_for.queue.retain(|job| {
                let cancel = wanted(job.ticket);
                cancelled.extend(cancel.then_some(job.ticket));
                !cancel
            });
        }
        self.dispatch(lun);
        cancelled
    }

    /// Takes a finished job. With `wait`, the caller knows that one has been submitted.
    pub fn finished(&mut self, wait: bool) -> Option<(Job, OpResult)> {
        let Finished { job, image, outcome } = self.pool.take(wait)?;
        // The LUN may be gone, since its removal does not wait for a job that moves no data.
        if let Some(disk) = &mut self.disks[usize::from(job.lun)]
            && matches!(&disk.store, Store::Image(current) if Arc::ptr_eq(current, &image))
        {
            let queue_for = disk.queue_for(&job.op);
            queue_for.running -= 1;
            queue_for.exclusive = false;
            disk.dispatch(&self.pool);
        }
        Some((job, outcome))
    }

    fn dispatch(&mut self, lun: u16) {
        if let Some(disk) = &mut self.disks[usize::from(lun)] {
            disk.dispatch(&self.pool);
        }
    }
}
