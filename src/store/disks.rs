//! The store of every LUN, and the jobs of each that is an image.

use std::sync::Arc;

use arrayvec::ArrayVec;

use super::batch::{self, Batch, MAX_BATCH};
use super::execute::execute;
use super::ordering::JobQueue;
use super::{
    Buffer, Compare, Finished, GuestRam, Image, Job, Memory, Op, OpResult, Output, Range, Ticket,
    Workers,
};

/// How many jobs of one image run at once. Flushes have a queue of their own, so that many slow
/// flushes cannot hold up reads and writes.
const MAX_DATA_JOBS: usize = 64;
const MAX_FLUSH_JOBS: usize = 32;
/// While this many jobs of all images are running, a queue starts only its first few. So threads are
/// bounded, and yet no image waits for another's.
const MAX_SHARED_JOBS: usize = 96;
const ASSURED_JOBS: usize = 4;

#[derive(Debug)]
pub enum Store {
    Memory(Memory),
    Image(Arc<Image>),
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
            file: image.without_waiting(range).filter(|_| self.data.lets_read_pass(range))?,
            offset: range.offset,
            into: buffer.whole(ram, range.len as usize)?,
        })
    }

    fn dispatch(&mut self, workers: &mut dyn Workers, running: &mut usize) {
        let Store::Image(image) = &self.store else { return };
        for (queue, most) in [(&mut self.data, MAX_DATA_JOBS), (&mut self.flushes, MAX_FLUSH_JOBS)]
        {
            while let Some(job) =
                queue.start(if *running < MAX_SHARED_JOBS { most } else { ASSURED_JOBS })
            {
                *running += 1;
                workers.submit(job, Arc::clone(image));
            }
        }
    }
}

impl Store {
    /// Waits for stable storage. An error names the image.
    pub fn flush(&self) -> Result<(), String> {
        let Self::Image(image) = self else { return Ok(()) };
        image.flush().map_err(|error| format!("{}: cannot flush: {error}", image.path().display()))
    }
}

/// Stores by LUN number. The caller names only LUNs that it has inserted.
#[derive(Debug)]
pub struct Disks {
    disks: Vec<Option<Box<Disk>>>,
    workers: Box<dyn Workers>,
    /// The jobs that the workers have, of all images.
    running: usize,
    batch: Batch,
}

impl Disks {
    pub fn new(workers: Box<dyn Workers>) -> Self {
        Self { disks: Vec::new(), workers, running: 0, batch: Batch::default() }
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
        self.stores().all(|(_, store)| matches!(store, Store::Memory(it) if it.is_blank()))
    }

    /// Each store, with its LUN.
    pub fn stores(&self) -> impl Iterator<Item = (u16, &Store)> {
        (0..).zip(&self.disks).filter_map(|(lun, disk)| Some((lun, &disk.as_ref()?.store)))
    }

    pub fn get(&mut self, lun: u16) -> Option<&mut Store> {
        Some(&mut self.disks.get_mut(usize::from(lun))?.as_mut()?.store)
    }

    pub fn image(&mut self, lun: u16) -> Option<Arc<Image>> {
        match self.get(lun)? {
            Store::Image(image) => Some(Arc::clone(image)),
            Store::Memory(_) => None,
        }
    }

    /// The caller has cancelled or awaited the jobs that move data.
    pub fn remove(&mut self, lun: u16) -> Option<Store> {
        self.disks[usize::from(lun)].take().map(|disk| disk.store)
    }

    /// Flushes every image, on the calling thread.
    pub fn flush(&self) -> Result<(), String> {
        let errors = self.disks.iter().flatten().filter_map(|disk| disk.store.flush().err());
        let errors = Vec::from_iter(errors);
        if errors.is_empty() { Ok(()) } else { Err(errors.join("\n")) }
    }

    /// Whether a job other than a flush is running on the LUN.
    pub fn is_busy(&mut self, lun: u16) -> bool {
        self.disk(lun).data.is_busy()
    }

    pub fn is_any_busy(&self) -> bool {
        self.disks.iter().flatten().any(|disk| disk.data.is_busy())
    }

    /// While a LUN is held, only its flushes start.
    pub fn set_held(&mut self, lun: u16, held: bool) {
        self.disk(lun).data.held = held;
        self.dispatch(lun);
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
            (Store::Image(image), &Op::Read(range)) if disk.data.lets_read_pass(range) => {
                image.read_cached(range, ram, buffer).then_some(Ok(Output::Nothing))
            }
            _ => None,
        }
    }

    /// Copies between a memory LUN and a buffer that is in one piece. Returns false, with nothing changed,
    /// if that takes more than a copy.
    #[inline]
    pub fn copy_plainly(
        &mut self,
        lun: u16,
        range: Range,
        is_read: bool,
        (ram, buffer): (&GuestRam, &Buffer),
    ) -> bool {
        let Store::Memory(memory) = &mut self.disk(lun).store else { return false };
        let buffer = buffer.whole(ram, range.len as usize);
        buffer.is_some_and(|buffer| memory.copy_written(range.offset, is_read, buffer))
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

    /// Starts to fetch a memory LUN's bytes into the processor's cache.
    #[inline]
    pub fn prefetch(&mut self, lun: u16, range: Range) {
        if let Store::Memory(memory) = &self.disk(lun).store {
            memory.prefetch(range);
        }
    }

    pub fn submit(&mut self, job: Job) {
        let lun = job.lun;
        self.disk(lun).queue_for(&job.op).push(job);
        self.dispatch(lun);
    }

    /// Cancels the jobs of a LUN that `wanted` picks and that have not begun. Returns their
    /// tickets.
    pub fn cancel(&mut self, lun: u16, wanted: impl Fn(Ticket) -> bool) -> Vec<Ticket> {
        let disk = self.disk(lun);
        let mut cancelled = Vec::new();
        disk.data.cancel(&wanted, &mut cancelled);
        disk.flushes.cancel(&wanted, &mut cancelled);
        self.dispatch(lun);
        cancelled
    }

    /// Takes a finished job. With `wait`, the caller knows that one has been submitted.
    pub fn finished(&mut self, wait: bool) -> Option<(Job, OpResult)> {
        if self.running == 0 {
            return None;
        }
        let Finished { job, image, outcome } = self.workers.take(wait)?;
        self.running -= 1;
        // The LUN may be gone, since its removal does not wait for a job that moves no data.
        if let Some(disk) = &mut self.disks[usize::from(job.lun)]
            && matches!(&disk.store, Store::Image(current) if Arc::ptr_eq(current, &image))
        {
            disk.queue_for(&job.op).end(&job);
            disk.dispatch(&mut *self.workers, &mut self.running);
        }
        Some((job, outcome))
    }

    fn dispatch(&mut self, lun: u16) {
        if let Some(disk) = &mut self.disks[usize::from(lun)] {
            disk.dispatch(&mut *self.workers, &mut self.running);
        }
    }
}
