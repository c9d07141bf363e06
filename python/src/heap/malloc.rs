//! Sealing the holes in glibc's main arena.
//!
//! Objects of more than 512 bytes come from `malloc`, as do the tables of dicts and lists. It too
//! prefers a hole to fresh memory, and using one also writes to the holes linked to it.

use pyo3::prelude::*;

/// Takes the small holes for good, returns their bytes, and gives the kernel the pages of the
/// large ones. Does nothing under another C library, or on a thread that has an arena of its own.
#[pyfunction]
pub(super) fn seal_malloc() -> usize {
    #[cfg(target_env = "gnu")]
    return glibc::seal();
    #[cfg(not(target_env = "gnu"))]
    0
}

/// Gives the kernel the pages of what has been freed, which `malloc` would keep for the next use.
pub(super) fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}

#[cfg(target_env = "gnu")]
mod glibc {
    use std::ffi::c_void;
    use std::ops::Range;

    /// What `malloc` adds to a request. Chunks are multiples of twice this.
    const HEADER: usize = size_of::<usize>();
    /// Holes this large stay open: they are mostly whole pages, which a worker shares with nobody.
    /// Both sizes are below the one at which `malloc` turns to `mmap`.
    const OPEN_CHUNKS: [usize; 2] = [64 << 10, 16 << 10];
    /// The thread's cache gives up a chunk of at most this size only to a request for just that.
    const LARGEST_CACHED: usize = 1040;
    /// The end of the heap stays open too. It has the holes that the freeze itself leaves, which
    /// would add up over many freezes.
    const OPEN_END: usize = 64 << 10;

    /// Less than this is not worth sealing. Each freeze cuts a little off the open holes, and so would
    /// otherwise seal their ends, until the heap had to grow.
    const LEAST_SEALED: usize = 64 << 10;

    pub(super) fn seal() -> usize {
        let Some(bottom) = start_of_arena() else { return 0 };
        // SAFETY: these calls have no preconditions. Trimming also merges neighbouring holes.
        let top = unsafe {
            libc::malloc_trim(0);
            libc::sbrk(0).addr().saturating_sub(libc::mallinfo().keepcost as u32 as usize)
        };
        let cached = (4 * HEADER..=LARGEST_CACHED).rev().step_by(2 * HEADER);
        let (mut sealed, mut open, mut first) = (0, Open::default(), Open::default());
        for chunk in OPEN_CHUNKS.into_iter().chain([8 << 10, 4 << 10, 2 << 10]).chain(cached) {
            while let Some(hole) = take_hole(chunk, bottom..top) {
                if OPEN_CHUNKS.contains(&chunk) || hole.addr() + OPEN_END > top {
                    open.push(hole);
                } else {
                    sealed += chunk;
                    if sealed < LEAST_SEALED {
                        first.push(hole);
                    }
                }
            }
        }
        drop(open);
        if sealed < LEAST_SEALED {
            drop(first);
            sealed = 0;
        } else {
            std::mem::forget(first);
        }
        // SAFETY: as above.
        unsafe { libc::malloc_trim(0) };
        sealed
    }

    /// The kernel's `start_brk`. Other arenas and allocators may lie on either side of this one.
    fn start_of_arena() -> Option<usize> {
        let stat = std::fs::read("/proc/self/stat").ok()?;
        let after_name = stat.rsplit(|&byte| byte == b')').next()?;
        str::from_utf8(after_name)
            .ok()?
            .split_ascii_whitespace()
            .nth(44)?
            .parse()
            .ok()
            .filter(|&it| it > 0)
    }

    /// `None` once no hole fits, which shows as a chunk from outside the `used` part of the arena.
    fn take_hole(chunk: usize, used: Range<usize>) -> Option<*mut c_void> {
        // SAFETY: the block is ours. Grown first, it returns to the top and not to the cache.
        unsafe {
            let block = libc::malloc(chunk - HEADER);
            if !block.is_null() && !used.contains(&block.addr()) {
                let grown = libc::realloc(block, chunk + 2 * LARGEST_CACHED);
                libc::free(std::hint::black_box(if grown.is_null() { block } else { grown }));
            }
            used.contains(&block.addr()).then_some(block)
        }
    }

    /// Holes to give back, linked through themselves: a `Vec` would make new ones as it grew.
    #[derive(Default)]
    struct Open(Option<*mut c_void>);

    impl Open {
        fn push(&mut self, block: *mut c_void) {
            // SAFETY: the block is ours, aligned, and at least three words long.
            unsafe { block.cast::<Option<*mut c_void>>().write(self.0.replace(block)) };
        }
    }

    impl Drop for Open {
        fn drop(&mut self) {
            while let Some(block) = self.0 {
                // SAFETY: `push` wrote the link, and the block is in the list once.
                unsafe {
                    self.0 = block.cast::<Option<*mut c_void>>().read();
                    libc::free(block);
                }
            }
        }
    }
}
