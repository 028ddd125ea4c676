//! Work on stores for which no command waits: that of IMMED commands, late writes, and putting back
//! what a cache has lost.

use std::sync::Arc;

use super::Engine;
use super::own_jobs::{self, PendingLoss};
use crate::array::{Background, CacheFailure, STORE_CAUSE, WaitKey};
use crate::config::{LunId, NexusId};
use crate::store::{Buffer, Job, Op, OpError, OpResult, Order};

impl Engine {
    /// Gives the result if there was no need for a job.
    fn run_alone(&mut self, serial: u64, lun: LunId, op: Op, order: Order) -> Option<OpResult> {
        let (ram, buffer) = (Arc::default(), Buffer::default());
        let result = self.disks.run_now(lun.0, &op, &ram, &buffer);
        if result.is_none() {
            let ticket = own_jobs::ticket(serial);
            self.disks.submit(Job { ticket, lun: lun.0, op, order, ram, buffer });
        }
        result
    }

    pub(super) fn run_in_background(&mut self, work: Background, op: Op) {
        let serial = self.tasks.next_serial();
        match self.run_alone(serial, work.lun, op, Order::Any) {
            Some(result) => self.array.background_done(work, result),
            None => _ = self.tasks.background.insert(serial, work),
        }
    }

    pub(super) fn write_late(&mut self, nexus: NexusId, lun: LunId, op: Op) {
        let serial = self.tasks.next_serial();
        self.write_own(serial, Some(nexus), lun, op, Order::InTurn);
    }

    fn write_own(&mut self, serial: u64, nexus: Option<NexusId>, lun: LunId, op: Op, order: Order) {
        self.own_jobs.add(serial, nexus, lun);
        if let Some(result) = self.run_alone(serial, lun, op, order) {
            self.background_job_done(serial, lun, result);
        }
    }

    /// For a job that is not in the task set.
    pub(super) fn background_job_done(&mut self, serial: u64, lun: LunId, result: OpResult) {
        if let Some(work) = self.tasks.background.remove(&serial) {
            self.array.background_done(work, result);
        } else if self.own_jobs.end(serial)
            && let Err(error @ (OpError::Read(..) | OpError::Write(..))) = result
        {
            self.array.warn(None, format!("LUN {lun}: {error}"), STORE_CAUSE);
        }
    }

    pub(super) fn fail_caches(&mut self, failure: CacheFailure) {
        let (busy, quiet): (Vec<_>, _) =
            failure.luns.iter().partition(|lun| self.disks.is_busy(lun.0));
        let serial = self.tasks.next_serial();
        self.lose_caches(serial, failure.of(quiet));
        for lun in busy {
            let serial = self.tasks.next_serial();
            self.own_jobs.add(serial, None, lun);
            self.awaited.push(own_jobs::ticket(serial));
            self.disks.set_held(lun.0, true);
            self.losses.push(PendingLoss { lun, serial, failure: failure.of(vec![lun]) });
        }
    }

    /// Each LUN after the first has a serial of its own.
    fn lose_caches(&mut self, mut serial: u64, failure: CacheFailure) {
        for (lun, restores) in self.array.lose_caches(failure) {
            restores.into_iter().for_each(|op| self.write_own(serial, None, lun, op, Order::First));
            self.awaited.push(own_jobs::ticket(serial));
            serial = self.tasks.next_serial();
        }
    }

    /// To be called when a job of the LUN has ended.
    pub(super) fn lose_cache_if_due(&mut self, lun: LunId) {
        if !self.is_losing_cache(lun) || self.disks.is_busy(lun.0) {
            return;
        }
        for loss in Vec::from_iter(self.losses.extract_if(.., |loss| loss.lun == lun)) {
            self.lose_caches(loss.serial, loss.failure);
            self.own_jobs.end(loss.serial);
        }
        self.disks.set_held(lun.0, false);
        self.tasks.release(WaitKey::CacheLoss(lun));
    }

    #[inline]
    pub(super) fn is_losing_cache(&self, lun: LunId) -> bool {
        self.losses.iter().any(|loss| loss.lun == lun)
    }

    /// Forgets the work of IMMED commands on a LUN that the array has just unmapped.
    pub fn forget_background(&mut self, lun: LunId) {
        self.tasks.background.retain(|_, work| work.lun != lun);
    }
}
