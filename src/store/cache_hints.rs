//! What the processor is told about a memory LUN's bytes, which are seldom in its cache: to fetch
//! them ahead of a read, and not to fetch them for a write. Only x86-64 is told anything.

use std::cell::RefCell;
use std::hint::black_box;
use std::ops::{Deref, DerefMut, Range};

use arrayvec::ArrayVec;
use memmap2::MmapMut;
use vm_memory::VolatileSlice;

const LINE: usize = 64;

thread_local! {
    /// The addresses of this thread's non-temporal stores since its last fence.
    static UNFENCED: RefCell<ArrayVec<Range<usize>, 32>> =
        const { RefCell::new(ArrayVec::new_const()) };
}

/// A mapping whose bytes are lent out only after a fence, if non-temporal stores need one.
#[derive(Debug)]
pub struct Mapping(MmapMut);

impl From<MmapMut> for Mapping {
    fn from(mapping: MmapMut) -> Self {
        Self(mapping)
    }
}

impl Deref for Mapping {
    type Target = MmapMut;

    fn deref(&self) -> &MmapMut {
        fence_stores();
        &self.0
    }
}

impl DerefMut for Mapping {
    fn deref_mut(&mut self) -> &mut MmapMut {
        fence_stores();
        &mut self.0
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        fence_stores();
    }
}

impl Mapping {
    /// Starts to fetch the bytes, and does not wait for them.
    #[inline]
    pub fn prefetch(&self, bytes: Range<usize>) {
        let start = self.0.as_ptr();
        // `black_box` keeps the loop from being unrolled. On AMD's Zen 5, prefetches that follow each
        // other directly gain a quarter as much.
        bytes.step_by(LINE).for_each(|at| processor::prefetch(start.wrapping_add(black_box(at))));
    }

    /// Copies `from` to the bytes at `at`, past the cache if the processor can, and does not wait
    /// for the stores. [`fence_stores`] must follow before the mapping goes to another thread.
    #[inline]
    pub fn write_uncached(&mut self, at: usize, from: VolatileSlice<'_>) {
        let start = self.0.as_ptr().addr() + at;
        let addresses = start..start + from.len();
        let overlaps = |it: &Range<usize>| it.start < addresses.end && addresses.start < it.end;
        if UNFENCED.with_borrow(|list| list.is_full() || list.iter().any(overlaps)) {
            fence_stores();
        }
        let to = &mut self.0[at..][..from.len()];
        if processor::stream(to, from) {
            UNFENCED.with_borrow_mut(|list| list.push(addresses));
        } else {
            from.copy_to(to);
        }
    }
}

#[inline]
pub fn fence_stores() {
    UNFENCED.with_borrow_mut(|list| {
        if !list.is_empty() {
            processor::fence();
            list.clear();
        }
    });
}

#[cfg(target_arch = "x86_64")]
#[expect(unsafe_code)]
mod processor {
    use std::arch::x86_64::{
        _MM_HINT_T0, _mm_prefetch, _mm_sfence, _mm512_loadu_si512, _mm512_stream_si512,
    };

    use super::{LINE, VolatileSlice};

    #[inline]
    pub fn prefetch(line: *const u8) {
        // SAFETY: every x86-64 has the instruction, which faults on no address.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(line.cast()) }
    }

    #[inline]
    pub fn fence() {
        // SAFETY: every x86-64 has the instruction.
        unsafe { _mm_sfence() }
    }

    /// Returns false, with nothing copied, unless `to` is whole lines and one store fills a line.
    /// With narrower stores there is little to gain.
    #[inline]
    pub fn stream(to: &mut [u8], from: VolatileSlice<'_>) -> bool {
        let suits = is_x86_feature_detected!("avx512f")
            && (to.as_ptr().addr() | to.len()).is_multiple_of(LINE)
            && to.len() == from.len();
        if suits {
            // SAFETY: `suits` holds what the function asks for, and `Mapping` fences before these
            // bytes are accessed again.
            unsafe { stream_lines(to, from.ptr_guard().as_ptr()) }
        }
        suits
    }

    /// # Safety
    ///
    /// The processor has AVX-512, `to` is whole aligned lines, and `from` has as many bytes.
    #[target_feature(enable = "avx512f")]
    unsafe fn stream_lines(to: &mut [u8], from: *const u8) {
        for (index, line) in to.chunks_exact_mut(LINE).enumerate() {
            // SAFETY: both lines are within bounds, and that of `to` is aligned.
            unsafe {
                let bytes = _mm512_loadu_si512(from.add(index * LINE).cast());
                _mm512_stream_si512(line.as_mut_ptr().cast(), bytes);
            }
        }
    }
}

#[cfg(not(target_arch = "x86_64"))]
mod processor {
    pub fn prefetch(_line: *const u8) {}

    pub fn fence() {}

    pub fn stream(_to: &mut [u8], _from: super::VolatileSlice<'_>) -> bool {
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uncached_writes_read_back_in_their_order_however_they_are_aligned() {
        let mut mapping = Mapping::from(MmapMut::map_anon(1 << 16).unwrap());
        let mut expected = vec![0; 1 << 16];
        let apart = (0..100).map(|index| (index * 512, 512));
        let odd = [(0, 4096), (512, 512), (4097, 512), (8192, 100), (61440, 4096), (64, 0)];
        for (count, (at, len)) in apart.chain(odd).enumerate() {
            let mut data = Vec::from_iter((0..=len).map(|index| (index % 251 + count) as u8));
            mapping.write_uncached(at, (&mut data[1..]).into());
            expected[at..at + len].copy_from_slice(&data[1..]);
        }
        assert!(mapping[..] == expected);
        assert!(UNFENCED.with_borrow(|list| list.is_empty()));
    }
}
