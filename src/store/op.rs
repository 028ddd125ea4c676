//! The operations on a store, built once from the few that memory and images each provide.

use std::io;

use vm_memory::VolatileSlice;

use super::{Buffer, GuestRam};

/// The most that an operation keeps in a buffer of its own.
const CHUNK: u64 = 256 << 10;

/// A run of bytes in a store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Range {
    pub offset: u64,
    pub len: u64,
}

impl Range {
    pub fn end(self) -> u64 {
        self.offset + self.len
    }

    /// Splits the range at every multiple of `size`.
    pub(super) fn split(self, size: u64) -> impl Iterator<Item = Self> {
        let mut offset = self.offset;
        std::iter::from_fn(move || {
            let piece = Self { offset, len: (size - offset % size).min(self.end() - offset) };
            offset = piece.end();
            (piece.len != 0).then_some(piece)
        })
    }
}

/// What a verification compares the store with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Compare {
    /// The range only has to be readable.
    Nothing,
    Buffer,
    /// The buffer's first block of this size, repeated.
    Block(u32),
}

/// Only [`Op::Flush`] waits for stable storage.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Op {
    Read(Range),
    Write(Range),
    Verify(Range, Compare),
    WriteVerify(Range, Compare),
    Or(Range),
    /// The buffer holds what is expected, then what replaces it.
    CompareWrite(Range),
    /// Repeats the buffer's first block of that size, or else zeros. With `unmap`, zeros free space.
    Fill {
        range: Range,
        block: Option<u32>,
        unmap: bool,
    },
    Unmap(Vec<Range>),
    Flush,
    /// Finds up to `limit` runs, from the start of the range on.
    Map {
        range: Range,
        limit: usize,
    },
}

impl Op {
    /// Whether the operation reads and then writes, so that nothing else may run beside it.
    pub fn is_exclusive(&self) -> bool {
        matches!(self, Self::Or(_) | Self::CompareWrite(_) | Self::WriteVerify(..))
    }

    /// Whether the operation can change the store or use guest memory.
    pub fn moves_data(&self) -> bool {
        !matches!(self, Self::Flush | Self::Map { .. } | Self::Verify(_, Compare::Nothing))
    }

    /// Whether the operation names no bytes.
    pub fn is_empty(&self) -> bool {
        match self {
            Self::Read(range)
            | Self::Write(range)
            | Self::Verify(range, _)
            | Self::WriteVerify(range, _)
            | Self::Or(range)
            | Self::CompareWrite(range)
            | Self::Fill { range, .. }
            | Self::Map { range, .. } => range.len == 0,
            Self::Unmap(ranges) => ranges.is_empty(),
            Self::Flush => false,
        }
    }
}

/// A range that is wholly mapped or wholly a hole.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Run {
    pub range: Range,
    pub mapped: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("the data differs {0} bytes in")]
    Miscompare(u64),
    #[error("a read at byte {0} failed: {1}")]
    Read(u64, io::Error),
    #[error("a write at byte {0} failed: {1}")]
    Write(u64, io::Error),
    #[error("a flush failed: {0}")]
    Flush(io::Error),
    #[error("the buffer is not in guest memory")]
    Buffer,
}

/// The runs that [`Op::Map`] found; empty for every other operation.
pub type Outcome = Result<Vec<Run>, Failure>;

pub(super) trait Medium {
    fn read(&mut self, offset: u64, into: &[VolatileSlice<'_>]) -> Result<(), Failure>;
    fn write(&mut self, offset: u64, from: &[VolatileSlice<'_>]) -> Result<(), Failure>;
    /// Frees the range so that it reads as zeros, or returns false if it cannot.
    fn punch(&mut self, range: Range) -> Result<bool, Failure>;
    fn flush(&mut self) -> Result<(), Failure>;
    /// The run with which `range` begins.
    fn run(&mut self, range: Range) -> Result<Run, Failure>;
}

/// Calls `each` with offsets in the store and the guest memory that goes there, many pieces at
/// a time so that an image needs few system calls.
pub(super) fn in_batches(
    range: Range,
    ram: &GuestRam,
    buffer: &Buffer,
    mut each: impl FnMut(u64, &[VolatileSlice<'_>]) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let mut batch = arrayvec::ArrayVec::<_, BATCH>::new();
    let mut offset = range.offset;
    buffer.for_each(ram, 0, range.len as usize, |at, slice| {
        if batch.is_full() {
            each(offset, &batch)?;
            batch.clear();
            offset = range.offset + at as u64;
        }
        batch.push(slice);
        Ok(())
    })?;
    each(offset, &batch)
}

pub(super) const BATCH: usize = 128;

pub(super) fn execute(
    medium: &mut impl Medium,
    op: &Op,
    ram: &GuestRam,
    buffer: &Buffer,
) -> Outcome {
    let write = |medium: &mut _, range| {
        in_batches(range, ram, buffer, |at, from| Medium::write(medium, at, from))
    };
    match *op {
        Op::Read(range) => in_batches(range, ram, buffer, |at, into| medium.read(at, into))?,
        Op::Write(range) => write(medium, range)?,
        Op::Verify(range, with) => verify(medium, range, with, ram, buffer)?,
        Op::WriteVerify(range, with) => {
            write(medium, range)?;
            verify(medium, range, with, ram, buffer)?;
        }
        Op::Or(range) => {
            for piece in range.split(CHUNK) {
                let mut data = load(medium, piece)?;
                let bits = copy(ram, buffer, piece.offset - range.offset, piece.len)?;
                data.iter_mut().zip(bits).for_each(|(byte, bits)| *byte |= bits);
                medium.write(piece.offset, &[data.as_mut_slice().into()])?;
            }
        }
        Op::CompareWrite(range) => {
            verify(medium, range, Compare::Buffer, ram, buffer)?;
            medium.write(
                range.offset,
                &[copy(ram, buffer, range.len, range.len)?.as_mut_slice().into()],
            )?;
        }
        Op::Fill { range, block, unmap } => {
            let pattern = block.map_or(Ok(vec![0]), |size| copy(ram, buffer, 0, size.into()))?;
            // An unmapped block reads as zeros, so any other pattern has to be written.
            if !(unmap && pattern.iter().all(|&byte| byte == 0) && medium.punch(range)?) {
                fill(medium, range, &pattern)?;
            }
        }
        Op::Unmap(ref ranges) => {
            for &range in ranges {
                if !medium.punch(range)? {
                    fill(medium, range, &[0])?;
                }
            }
        }
        Op::Flush => medium.flush()?,
        Op::Map { mut range, limit } => {
            let mut runs = Vec::new();
            while range.len != 0 && runs.len() < limit {
                let run = medium.run(range)?;
                range = Range { offset: run.range.end(), len: range.len - run.range.len };
                runs.push(run);
            }
            return Ok(runs);
        }
    }
    Ok(Vec::new())
}

fn load(medium: &mut impl Medium, range: Range) -> Result<Vec<u8>, Failure> {
    let mut data = vec![0; range.len as usize];
    medium.read(range.offset, &[data.as_mut_slice().into()])?;
    Ok(data)
}

fn copy(ram: &GuestRam, buffer: &Buffer, skip: u64, len: u64) -> Result<Vec<u8>, Failure> {
    let mut data = vec![0; len as usize];
    buffer.read(ram, skip as usize, &mut data)?;
    Ok(data)
}

fn fill(medium: &mut impl Medium, range: Range, pattern: &[u8]) -> Result<(), Failure> {
    let mut data = pattern.repeat(CHUNK.min(range.len) as usize / pattern.len());
    range.split(CHUNK).try_for_each(|piece| {
        medium.write(piece.offset, &[(&mut data[..piece.len as usize]).into()])
    })
}

fn verify(
    medium: &mut impl Medium,
    range: Range,
    with: Compare,
    ram: &GuestRam,
    buffer: &Buffer,
) -> Result<(), Failure> {
    for piece in range.split(CHUNK) {
        let found = load(medium, piece)?;
        let start = piece.offset - range.offset;
        let expected = match with {
            Compare::Nothing => continue,
            Compare::Buffer => copy(ram, buffer, start, piece.len)?,
            Compare::Block(size) => {
                copy(ram, buffer, 0, size.into())?.repeat(found.len() / size as usize)
            }
        };
        if found != expected {
            let same = found
                .iter()
                .zip(&expected)
                .take_while(|(found, expected)| found == expected)
                .count();
            return Err(Failure::Miscompare(start + same as u64));
        }
    }
    Ok(())
}
