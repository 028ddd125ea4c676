//! The measured loop: keeps every slot of one disk busy, and allocates nothing per command.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use oorandom::Rand64;

use super::disk::Disk;
use super::plan::{Plan, Work};

/// `--poll` sleeps after this long, which is also how it notices a back end that has gone.
const MAX_SPIN: Duration = Duration::from_millis(10);

/// The measurements of one socket, or of several merged.
pub struct Totals {
    pub elapsed: Duration,
    /// In nanoseconds, of the commands that succeeded.
    pub latencies: Histogram<u64>,
    /// How often each answer other than GOOD came.
    pub failures: BTreeMap<String, u64>,
    /// Unit attentions, after each of which the command was sent again.
    pub attentions: u64,
    pub kicks: u64,
    pub sleeps: u64,
}

impl Totals {
    pub fn new() -> Self {
        const HOUR: u64 = 3_600_000_000_000;
        Self {
            elapsed: Duration::ZERO,
            latencies: Histogram::new_with_max(HOUR, 2).expect("constant bounds"),
            failures: BTreeMap::new(),
            attentions: 0,
            kicks: 0,
            sleeps: 0,
        }
    }

    pub fn merge(&mut self, other: Self) {
        self.elapsed = self.elapsed.max(other.elapsed);
        self.latencies += other.latencies;
        for (answer, count) in other.failures {
            *self.failures.entry(answer).or_default() += count;
        }
        self.attentions += other.attentions;
        self.kicks += other.kicks;
        self.sleeps += other.sleeps;
    }
}

pub struct Load<'a> {
    disk: Disk,
    plan: &'a Plan,
    /// The span is this many pieces, each of one transfer.
    pieces: u64,
    random: Rand64,
}

impl<'a> Load<'a> {
    pub fn new(mut disk: Disk, plan: &'a Plan, pieces: u64, seed: u128) -> Self {
        // The data is random, since a back end could store zeros as a hole.
        let mut random = Rand64::new(seed);
        let data: Vec<_> = (0..plan.size.0).map(|_| random.rand_u64() as u8).collect();
        (0..plan.depth.into()).for_each(|slot| disk.set_data(slot, &data));
        Self { disk, plan, pieces, random }
    }

    /// Writes every piece of the span once.
    pub fn fill(&mut self) -> io::Result<()> {
        let mut pieces = 0..self.pieces;
        match self.transfer(Work::Write, false, |_| pieces.next())?.failures.keys().next() {
            Some(answer) => {
                Err(io::Error::other(format!("a write of --fill was answered {answer}")))
            }
            None => Ok(()),
        }
    }

    pub fn measure(&mut self) -> io::Result<Totals> {
        let (plan, pieces, mut random) = (self.plan, self.pieces, self.random);
        if plan.work == Work::Idle {
            let end = Instant::now() + plan.duration.0;
            while let Some(left) = end.checked_duration_since(Instant::now()) {
                self.disk.idle(left)?;
            }
            return Ok(Totals { elapsed: plan.duration.0, ..Totals::new() });
        }
        let mut in_order = (0..pieces).cycle();
        self.transfer(plan.work, plan.fua, |elapsed| match plan.sequential {
            _ if elapsed >= plan.duration.0 => None,
            true => in_order.next(),
            false => Some(random.rand_range(0..pieces)),
        })
    }

    /// Transfers the pieces that `next` names, given the time so far, until it has no more and
    /// the last has completed.
    fn transfer(
        &mut self,
        work: Work,
        fua: bool,
        mut next: impl FnMut(Duration) -> Option<u64>,
    ) -> io::Result<Totals> {
        let (disk, size, depth) = (&mut self.disk, self.plan.size.0 as u32, self.plan.depth.into());
        let blocks = size / disk.block_size;
        (0..depth).for_each(|slot| disk.build_chain(slot, work, size));
        (disk.kicks, disk.sleeps) = (0, 0);

        let mut totals = Totals::new();
        let start = Instant::now();
        let mut sent = vec![Duration::ZERO; depth];
        let mut submit = |disk: &mut Disk, slot, now| {
            let piece = next(now);
            piece.inspect(|piece| {
                disk.submit(slot, &cdb(work, fua, piece * u64::from(blocks), blocks))
            })
        };
        let mut open = (0..depth).filter_map(|slot| submit(disk, slot, Duration::ZERO)).count();
        let mut answered = Duration::ZERO;
        while open > 0 {
            disk.notify()?;
            // One reading of the clock serves a whole batch of completions.
            let mut batch = None;
            for queue in 0..self.plan.queues.into() {
                for _ in 0..depth {
                    let Some(slot) = disk.reap(queue)? else { break };
                    let now = *batch.get_or_insert_with(|| start.elapsed());
                    if disk.succeeded(slot) {
                        totals.latencies.saturating_record((now - sent[slot]).as_nanos() as u64);
                    } else if disk.retry(slot) {
                        totals.attentions += 1;
                        continue;
                    } else {
                        *totals.failures.entry(failure(disk, slot)).or_default() += 1;
                    }
                    sent[slot] = now;
                    open -= usize::from(submit(disk, slot, now).is_none());
                }
            }
            match batch {
                Some(now) => answered = now,
                None if self.plan.poll && start.elapsed() - answered < MAX_SPIN => {}
                None => disk.sleep()?,
            }
        }
        Ok(Totals { elapsed: start.elapsed(), kicks: disk.kicks, sleeps: disk.sleeps, ..totals })
    }
}

fn failure(disk: &Disk, slot: usize) -> String {
    match disk.response(slot) {
        response if (response.code(), response.status()) == (0, 0) => "a short transfer".into(),
        response => response.to_string(),
    }
}

/// READ or WRITE, in the 10-byte form wherever that fits, as Linux sends them.
fn cdb(work: Work, fua: bool, lba: u64, blocks: u32) -> [u8; 16] {
    let mut cdb = [0; 16];
    let write = u8::from(work == Work::Write) << 1;
    cdb[1] = u8::from(fua) << 3;
    if let (Ok(lba), Ok(blocks)) = (u32::try_from(lba), u16::try_from(blocks)) {
        cdb[0] = 0x28 | write;
        cdb[2..6].copy_from_slice(&lba.to_be_bytes());
        cdb[7..9].copy_from_slice(&blocks.to_be_bytes());
    } else {
        cdb[0] = 0x88 | write;
        cdb[2..10].copy_from_slice(&lba.to_be_bytes());
        cdb[10..14].copy_from_slice(&blocks.to_be_bytes());
    }
    cdb
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_16_byte_form_is_used_only_past_32_bits() {
        let short = [0x28, 0, 0xff, 0xff, 0xff, 0xff, 0, 0, 8, 0, 0, 0, 0, 0, 0, 0];
        assert_eq!(cdb(Work::Read, false, 0xffff_ffff, 8), short);
        let long = [0x8a, 0x08, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 8, 0, 0];
        assert_eq!(cdb(Work::Write, true, 1 << 32, 8), long);
    }
}
