//! A sparse disk in anonymous memory. Only the pages that were written take space.

use std::io;

use memmap2::{Advice, MmapMut, MmapOptions, UncheckedAdvice};
use vm_memory::VolatileSlice;

use super::medium::Medium;
use super::prefetch::prefetch;
use super::{OpError, Range, Run, TagFormat, headroom};

/// Address space is taken in chunks of this size, on first write.
const CHUNK: u64 = 4 << 20;
/// The bytes that one table of chunks covers. With two levels, a large sparse disk has small tables.
const TABLE: u64 = 1 << 30;
const PAGE: usize = crate::scsi::block::PHYSICAL_BLOCK as usize;
const HUGE_PAGE: usize = 2 << 20;
const WORDS: usize = CHUNK as usize / PAGE / 64;
static ZEROS: [u8; PAGE] = [0; PAGE];

#[derive(Debug)]
pub struct Memory {
    size: u64,
    /// Both levels are by position on the disk, up to the last chunk that was written.
    tables: Vec<Vec<Option<Box<Chunk>>>>,
    /// The records of its protection information, if it has any.
    tags: Option<(TagFormat, Box<Memory>)>,
}

#[derive(Debug)]
struct Chunk {
    bytes: MmapMut,
    /// One bit for each page that was written and not unmapped since.
    mapped: [u64; WORDS],
}

impl Memory {
    pub fn new(size: u64) -> Self {
        Self { size, tables: Vec::new(), tags: None }
    }

    pub fn with_tags(self, format: Option<TagFormat>) -> Self {
        let records =
            |format: TagFormat| format.records_of(Range { offset: 0, len: self.size }).len;
        Self { tags: format.map(|format| (format, Self::new(records(format)).into())), ..self }
    }

    fn records(&mut self) -> &mut Self {
        &mut self.tags.as_mut().expect("only a store with tags is asked for records").1
    }

    pub(super) fn is_blank(&self) -> bool {
        self.tables.is_empty()
    }

    /// Another disk with the same data, which takes as much space again.
    pub fn try_clone(&self) -> io::Result<Self> {
        let copy = |chunk: &Option<Box<Chunk>>| chunk.as_ref().map(|it| it.try_clone()).transpose();
        let tables = self.tables.iter().map(|table| table.iter().map(copy).collect());
        let tags = match &self.tags {
            Some((format, records)) => Some((*format, records.try_clone()?.into())),
            None => None,
        };
        Ok(Self { size: self.size, tables: tables.collect::<io::Result<_>>()?, tags })
    }

    /// What is cut off reads as zeros if the disk grows again.
    pub fn resize(&mut self, size: u64) {
        let (table, chunk) = place(size);
        self.tables.truncate(table + 1);
        if let Some(last) = self.tables.get_mut(table) {
            last.truncate(chunk + usize::from(!size.is_multiple_of(CHUNK)));
        }
        if size < self.size {
            self.free(Range { offset: size, len: size.next_multiple_of(CHUNK) - size });
        }
        self.size = size;
        if let Some((format, records)) = &mut self.tags {
            records.resize(format.records_of(Range { offset: 0, len: size }).len);
        }
    }

    #[inline]
    pub(super) fn prefetch(&self, range: Range) {
        if let Some(chunk) = self.chunk(range.offset) {
            prefetch(&chunk.bytes, within_chunk(range));
        }
    }

    /// Reads or writes bytes that are in one chunk and have all been written. Returns false for
    /// any others.
    #[inline]
    pub(super) fn copy_written(
        &mut self,
        offset: u64,
        is_read: bool,
        buffer: VolatileSlice<'_>,
    ) -> bool {
        let Some(chunk) = self.chunk_mut(offset) else { return false };
        let bytes = within_chunk(Range { offset, len: buffer.len() as u64 });
        // No page past the end of a chunk is mapped.
        if !(bytes.start / PAGE..bytes.end.div_ceil(PAGE)).all(|it| chunk.is_mapped(it)) {
            return false;
        }
        match is_read {
            true => buffer.copy_from(&chunk.bytes[bytes]),
            false => _ = buffer.copy_to(&mut chunk.bytes[bytes]),
        }
        true
    }

    #[inline]
    fn chunk(&self, offset: u64) -> Option<&Chunk> {
        let (table, chunk) = place(offset);
        self.tables.get(table)?.get(chunk)?.as_deref()
    }

    #[inline]
    fn chunk_mut(&mut self, offset: u64) -> Option<&mut Chunk> {
        let (table, chunk) = place(offset);
        self.tables.get_mut(table)?.get_mut(chunk)?.as_deref_mut()
    }

    fn chunk_to_write(&mut self, offset: u64) -> io::Result<&mut Chunk> {
        let (table, chunk) = place(offset);
        match extended_to(extended_to(&mut self.tables, table), chunk) {
            Some(chunk) => Ok(chunk),
            slot => Ok(slot.insert(Box::new(Chunk::new()?))),
        }
    }

    fn free(&mut self, range: Range) {
        for piece in range.split(CHUNK) {
            if let Some(chunk) = self.chunk_mut(piece.offset) {
                chunk.free(within_chunk(piece));
            }
        }
    }
}

/// The index of a byte's table, and that of its chunk there.
#[inline]
fn place(offset: u64) -> (usize, usize) {
    ((offset / TABLE) as usize, (offset % TABLE / CHUNK) as usize)
}

/// The entry at `index`, for which the list grows if it must.
fn extended_to<T: Default>(list: &mut Vec<T>, index: usize) -> &mut T {
    if list.len() <= index {
        list.resize_with(index + 1, T::default);
    }
    &mut list[index]
}

fn within_chunk(piece: Range) -> std::ops::Range<usize> {
    let start = (piece.offset % CHUNK) as usize;
    start..start + piece.len as usize
}

/// Cuts `slices`, which start at `offset` on the disk, so that no piece spans two chunks.
fn pieces(
    mut offset: u64,
    slices: &[VolatileSlice<'_>],
    mut each: impl FnMut(Range, VolatileSlice<'_>) -> Result<(), OpError>,
) -> Result<(), OpError> {
    for slice in slices {
        let whole = Range { offset, len: slice.len() as u64 };
        for piece in whole.split(CHUNK) {
            let part = slice.subslice((piece.offset - offset) as usize, piece.len as usize);
            each(piece, part.map_err(|_| OpError::Buffer)?)?;
        }
        offset = whole.end();
    }
    Ok(())
}

impl Medium for Memory {
    fn read(&mut self, offset: u64, into: &[VolatileSlice<'_>]) -> Result<(), OpError> {
        pieces(offset, into, |piece, slice| {
            match self.chunk(piece.offset) {
                Some(chunk) => slice.copy_from(&chunk.bytes[within_chunk(piece)]),
                None => (0..slice.len())
                    .step_by(PAGE)
                    .flat_map(|at| slice.offset(at))
                    .for_each(|rest| rest.copy_from(&ZEROS)),
            }
            Ok(())
        })
    }

    fn write(&mut self, offset: u64, from: &[VolatileSlice<'_>]) -> Result<(), OpError> {
        pieces(offset, from, |piece, slice| {
            let failure = |error| OpError::Write(piece.offset, error);
            let chunk = self.chunk_to_write(piece.offset).map_err(failure)?;
            let bytes = within_chunk(piece);
            let pages = bytes.start / PAGE..bytes.end.div_ceil(PAGE);
            let new = pages.clone().filter(|&page| !chunk.is_mapped(page)).count();
            if new != 0 {
                headroom::take((new * PAGE) as u64).map_err(failure)?;
            }
            slice.copy_to(&mut chunk.bytes[bytes]);
            if new != 0 {
                chunk.mark(pages);
            }
            Ok(())
        })
    }

    fn punch(&mut self, range: Range) -> Result<bool, OpError> {
        self.free(range);
        Ok(true)
    }

    fn flush(&mut self) -> Result<(), OpError> {
        Ok(())
    }

    fn run(&mut self, range: Range) -> Result<Run, OpError> {
        let first = (range.offset % CHUNK) as usize / PAGE;
        let mapped = self.chunk(range.offset).is_some_and(|chunk| chunk.is_mapped(first));
        let mut end = range.end();
        // A hole can have terabytes, so it passes over whole tables.
        let may_differ = |span: &Range| {
            mapped || self.tables.get(place(span.offset).0).is_some_and(|it| !it.is_empty())
        };
        for piece in range.split(TABLE).filter(may_differ).flat_map(|span| span.split(CHUNK)) {
            let bytes = within_chunk(piece);
            let change = match self.chunk(piece.offset) {
                Some(chunk) => chunk.find(bytes.start / PAGE, !mapped),
                None => mapped.then_some(0),
            };
            if let Some(page) = change.filter(|page| page * PAGE < bytes.end) {
                end = piece.offset - bytes.start as u64 + (page * PAGE) as u64;
                break;
            }
        }
        Ok(Run { range: Range { offset: range.offset, len: end - range.offset }, mapped })
    }

    fn tag_format(&self) -> Option<TagFormat> {
        self.tags.as_ref().map(|(format, _)| *format)
    }

    fn read_records(&mut self, offset: u64, into: &mut [u8]) -> Result<(), OpError> {
        self.records().read(offset, &[into.into()])
    }

    fn write_records(&mut self, offset: u64, from: &mut [u8]) -> Result<(), OpError> {
        self.records().write(offset, &[from.into()])
    }

    fn clear_records(&mut self, range: Range) -> Result<(), OpError> {
        self.records().punch(range).map(drop)
    }
}

impl Chunk {
    fn new() -> io::Result<Self> {
        let bytes = MmapOptions::new().len(CHUNK as usize).no_reserve_swap().map_anon()?;
        // With huge pages, each scattered write would take 2 MiB. A kernel without them
        // refuses the advice, and needs none.
        bytes.advise(Advice::NoHugePage).ok();
        Ok(Self { bytes, mapped: [0; WORDS] })
    }

    fn try_clone(&self) -> io::Result<Box<Self>> {
        let mut copy = Box::new(Self { mapped: self.mapped, ..Self::new()? });
        for page in (0..WORDS * 64).filter(|&page| self.is_mapped(page)) {
            headroom::take(PAGE as u64)?;
            let bytes = page * PAGE..(page + 1) * PAGE;
            copy.bytes[bytes.clone()].copy_from_slice(&self.bytes[bytes]);
        }
        Ok(copy)
    }

    fn is_mapped(&self, page: usize) -> bool {
        self.mapped.get(page / 64).is_some_and(|word| word >> (page % 64) & 1 == 1)
    }

    fn mark(&mut self, pages: std::ops::Range<usize>) {
        for page in pages {
            let word = &mut self.mapped[page / 64];
            let before = std::mem::replace(word, *word | 1 << (page % 64));
            if before != *word && *word == u64::MAX {
                self.collapse_if_full(page * PAGE / HUGE_PAGE);
            }
        }
    }

    /// Collapses a fully written range into a huge page, which takes no more memory and saves TLB
    /// misses.
    #[expect(unsafe_code)]
    fn collapse_if_full(&mut self, huge_page: usize) {
        const MADV_COLLAPSE: i32 = 25;
        let (start, words) = (huge_page * HUGE_PAGE, HUGE_PAGE / PAGE / 64);
        if self
            .mapped
            .iter()
            .skip(huge_page * words)
            .take(words)
            .filter(|&&word| word == u64::MAX)
            .count()
            < words
        {
            return;
        }
        // These three calls are optimizations, so an older kernel may refuse them.
        self.bytes.advise_range(Advice::HugePage, start, HUGE_PAGE).ok();
        // SAFETY: the range lies in our mapping, and MADV_COLLAPSE leaves its contents as they are.
        unsafe { libc::madvise(self.bytes[start..].as_mut_ptr().cast(), HUGE_PAGE, MADV_COLLAPSE) };
        self.bytes.advise_range(Advice::NoHugePage, start, HUGE_PAGE).ok();
    }

    /// The first page from `page` on that is, or is not, mapped.
    fn find(&self, mut page: usize, mapped: bool) -> Option<usize> {
        while let Some(&word) = self.mapped.get(page / 64) {
            let wanted = if mapped { word } else { !word } >> (page % 64);
            if wanted != 0 {
                return Some(page + wanted.trailing_zeros() as usize);
            }
            page += 64 - page % 64;
        }
        (!mapped).then_some(page)
    }

    fn free(&mut self, bytes: std::ops::Range<usize>) {
        let host_page = rustix::param::page_size().max(PAGE);
        let whole = bytes.start.next_multiple_of(host_page)..bytes.end - bytes.end % host_page;
        let dropped = !whole.is_empty() && self.drop_pages(&whole).is_ok();
        let mut next = bytes.start / PAGE;
        while let Some(page) = self.find(next, true).filter(|page| page * PAGE < bytes.end) {
            let part = (page * PAGE).max(bytes.start)..((page + 1) * PAGE).min(bytes.end);
            if part.len() == PAGE {
                self.mapped[page / 64] &= !(1 << (page % 64));
            }
            if !(dropped && whole.contains(&part.start)) {
                self.bytes[part].fill(0);
            }
            next = page + 1;
        }
    }

    #[expect(unsafe_code)]
    fn drop_pages(&mut self, bytes: &std::ops::Range<usize>) -> io::Result<()> {
        // SAFETY: MADV_DONTNEED on private anonymous memory acts as a write of zeros, and
        // `&mut self` rules out any borrow of those bytes.
        unsafe {
            self.bytes.unchecked_advise_range(UncheckedAdvice::DontNeed, bytes.start, bytes.len())
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const BLOCKS: u64 = 640;
    /// The window straddles two chunks, which are in two tables.
    const BASE: u64 = TABLE - BLOCKS * 256;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn memory_reads_and_maps_like_a_plain_array(steps in prop::collection::vec((0..BLOCKS, 1..200u64, 0..3u8), 1..12)) {
            let mut memory = Memory::new(2 * TABLE);
            let mut bytes = vec![0u8; BLOCKS as usize * 512];
            let mut mapped = vec![false; bytes.len() / 4096];
            for (first, count, value) in steps {
                let span = first as usize * 512..(first + count).min(BLOCKS) as usize * 512;
                let range = Range { offset: BASE + span.start as u64, len: span.len() as u64 };
                bytes[span.clone()].fill(value);
                if value == 0 {
                    memory.punch(range).unwrap();
                    (span.start.div_ceil(4096)..span.end / 4096).for_each(|page| mapped[page] = false);
                } else {
                    memory.write(range.offset, &[(&mut bytes[span.clone()]).into()]).unwrap();
                    mapped[span.start / 4096..span.end.div_ceil(4096)].fill(true);
                }
            }
            let mut found = vec![9u8; bytes.len()];
            memory.read(BASE, &[found.as_mut_slice().into()]).unwrap();
            prop_assert!(found == bytes);
            for page in 0..mapped.len() {
                let same = mapped[page..].iter().take_while(|&&other| other == mapped[page]).count();
                let rest = Range { offset: BASE + page as u64 * 4096 + 512, len: (mapped.len() - page) as u64 * 4096 - 512 };
                let run = memory.run(rest).unwrap();
                prop_assert_eq!((run.mapped, run.range.len), (mapped[page], same as u64 * 4096 - 512));
            }
        }
    }

    #[test]
    fn what_a_shrink_cut_off_comes_back_as_zeros() {
        for start in [0, CHUNK - 4096, TABLE - 4096] {
            let mut memory = Memory::new(start + 8192);
            let mut data = [7; 8192];
            memory.write(start, &[data.as_mut_slice().into()]).unwrap();
            memory.resize(start + 4096);
            memory.resize(start + 512);
            memory.resize(start + 8192);
            memory.read(start, &[data.as_mut_slice().into()]).unwrap();
            assert!(data[..512] == [7; 512] && data[512..] == [0; 7680], "{start}");
        }
    }
}
