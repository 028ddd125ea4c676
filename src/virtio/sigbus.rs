//! Survives a front end that shrinks a file which we have mapped. Touching the lost pages
//! raises SIGBUS, which would end the whole array; here the mapping turns into zeros instead,
//! and only that guest suffers.
#![expect(unsafe_code)]

use std::fs::File;
use std::io;
use std::sync::Once;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use rustix::fs::SealFlags;

/// The start and size of each watched mapping. A size of zero is a free slot.
static WATCHED: [(AtomicUsize, AtomicUsize); 8192] =
    [const { (AtomicUsize::new(0), AtomicUsize::new(0)) }; 8192];

/// Watches a mapping while it lives. It must be dropped before the mapping is.
#[derive(Debug)]
pub struct Watch(Option<usize>);

impl Watch {
    pub fn new(file: &File, start: *mut u8, size: usize) -> io::Result<Self> {
        static HANDLER: Once = Once::new();
        // QEMU's memfd back end seals its size by default.
        if rustix::fs::fcntl_get_seals(file).is_ok_and(|seals| seals.contains(SealFlags::SHRINK)) {
            return Ok(Self(None));
        }
        HANDLER.call_once(|| {
            // SAFETY: all zeros is a valid `sigaction`, and `on_fault` has the signature that
            // SA_SIGINFO calls for and does nothing that is unsafe in a signal handler.
            unsafe {
                let mut action: libc::sigaction = std::mem::zeroed();
                action.sa_sigaction = on_fault as *const () as usize;
                action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
                libc::sigaction(libc::SIGBUS, &raw const action, std::ptr::null_mut());
            }
        });
        let slot = WATCHED
            .iter()
            .position(|(_, len)| len.compare_exchange(0, size, SeqCst, SeqCst).is_ok());
        let slot =
            slot.ok_or_else(|| io::Error::other("too many regions of guest memory are mapped"))?;
        WATCHED[slot].0.store(start as usize, SeqCst);
        Ok(Self(Some(slot)))
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if let Some(slot) = self.0 {
            WATCHED[slot].0.store(0, SeqCst);
            WATCHED[slot].1.store(0, SeqCst);
        }
    }
}

extern "C" fn on_fault(_: libc::c_int, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
    // SAFETY: the kernel passes a valid `siginfo_t`, which has an address for SIGBUS.
    let address = unsafe { (*info).si_addr() } as usize;
    let mut watched = WATCHED.iter().map(|(start, len)| (start.load(SeqCst), len.load(SeqCst)));
    let mended = watched
        .find(|&(start, len)| start != 0 && address.wrapping_sub(start) < len)
        .is_some_and(|(start, len)| {
            let flags =
                libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
            // SAFETY: this replaces exactly one live mapping of guest memory, which is only ever
            // accessed as volatile and may hold any bytes.
            unsafe {
                libc::mmap(start as *mut _, len, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0)
                    != libc::MAP_FAILED
            }
        });
    if !mended {
        // SAFETY: restoring the default action is safe in a handler. The access then faults again.
        unsafe { libc::signal(libc::SIGBUS, libc::SIG_DFL) };
    }
}
