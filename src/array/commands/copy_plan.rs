//! An EXTENDED COPY as a series of reads and writes of whole blocks, which are its parts.

use std::sync::Arc;

use crate::array::lun::RunningCopy;
use crate::config::LunId;
use crate::scsi::block::Extent;
use crate::scsi::copy::CopyState;

/// The bytes that are read and then written at a time.
const PIECE: u64 = 256 << 10;

/// A byte of a LUN.
#[derive(Debug, Clone, Copy)]
pub struct Position {
    pub lun: LunId,
    pub block_size: u64,
    pub offset: u64,
}

impl Position {
    fn within_block(self) -> usize {
        (self.offset % self.block_size) as usize
    }

    /// The part that has every block of the `len` bytes from here.
    fn part(self, len: u64, writes: bool) -> Part {
        let lba = self.offset / self.block_size;
        let blocks = (self.offset + len).div_ceil(self.block_size) - lba;
        let len = (blocks * self.block_size) as usize;
        Part { lun: self.lun, extent: Extent { lba, blocks }, len, writes }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Segment {
    pub source: Position,
    pub destination: Position,
    pub len: u64,
}

#[derive(Debug)]
pub struct Part {
    pub lun: LunId,
    pub extent: Extent,
    /// In bytes.
    pub len: usize,
    pub writes: bool,
}

#[derive(Debug, Clone, Copy)]
enum Stage {
    ReadSource,
    /// For the bytes around a piece that does not fill its blocks there.
    ReadDestination,
    Write,
}

#[derive(Debug)]
pub struct CopyPlan {
    segments: Vec<Segment>,
    /// The index of the segment under way.
    pub segment: usize,
    /// How many of its bytes have been copied.
    done: u64,
    stage: Stage,
    /// What is to be written.
    pub data: Arc<[u8]>,
    running: RunningCopy,
}

impl CopyPlan {
    pub fn new(segments: Vec<Segment>, running: RunningCopy) -> Self {
        let (stage, data) = (Stage::ReadSource, Arc::default());
        Self { segments, segment: 0, done: 0, stage, data, running }
    }

    pub fn luns(&self) -> impl Iterator<Item = LunId> {
        self.segments.iter().flat_map(|it| [it.source.lun, it.destination.lun])
    }

    /// `None` once all is copied.
    pub fn next_part(&mut self) -> Option<Part> {
        while self.segments.get(self.segment).is_some_and(|it| it.len == self.done) {
            (self.segment, self.done) = (self.segment + 1, 0);
        }
        let (count, has_ended) = (self.segments.len(), self.segment == self.segments.len());
        self.running.update(|status| {
            status.segments = count.min(self.segment + 1) as u16;
            status.state = if has_ended { CopyState::Succeeded } else { CopyState::InProgress };
        });
        let Segment { source, destination, len } = (!has_ended).then(|| self.piece())?;
        Some(match self.stage {
            Stage::ReadSource => source.part(len, false),
            Stage::ReadDestination => destination.part(len, false),
            Stage::Write => destination.part(len, true),
        })
    }

    /// Goes on from a part that has succeeded, with what it has read.
    pub fn end_part(&mut self, mut read: Vec<u8>) {
        let Segment { source, destination, len } = self.piece();
        self.stage = match self.stage {
            Stage::ReadSource => {
                self.data = read[source.within_block()..][..len as usize].into();
                let fills_blocks = destination.part(len, true).len == len as usize;
                if fills_blocks { Stage::Write } else { Stage::ReadDestination }
            }
            Stage::ReadDestination => {
                read[destination.within_block()..][..len as usize].copy_from_slice(&self.data);
                self.data = read.into();
                Stage::Write
            }
            Stage::Write => {
                self.done += len;
                self.running.update(|status| status.bytes += len as u32);
                Stage::ReadSource
            }
        };
    }

    /// A segment is copied from its end if it would otherwise overwrite what it has yet to read.
    fn piece(&self) -> Segment {
        let Segment { source, destination, len: whole } = self.segments[self.segment];
        let len = PIECE.min(whole - self.done);
        let overtakes = source.lun == destination.lun
            && (source.offset + 1..source.offset + whole).contains(&destination.offset);
        let start = if overtakes { whole - self.done - len } else { self.done };
        let moved = |position: Position| Position { offset: position.offset + start, ..position };
        Segment { source: moved(source), destination: moved(destination), len }
    }
}
