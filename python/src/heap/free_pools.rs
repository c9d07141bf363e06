//! Giving the kernel the pages of the small-object allocator's free pools.
//!
//! CPython returns only a whole arena, so one object that outlives a request keeps a mebibyte. The
//! structures here are those of `pycore_obmalloc.h`, which are the same from 3.12 to 3.15.

use std::ffi::{c_int, c_void};
use std::ptr::{null_mut, with_exposed_provenance_mut};
use std::sync::OnceLock;

use pyo3::ffi;
use pyo3::prelude::*;

use super::immortal::Immortality;
use super::pools::{self, POOL};

/// The sizes of blocks are the multiples of this.
const STEP: usize = 16;

#[repr(C)]
struct State {
    /// The links of each size's ring of partly used pools.
    used: [usize; 64],
    arenas: *const Arena,
    arena_count: u32,
}

#[repr(C)]
struct Arena {
    /// Zero if it has been returned.
    address: usize,
    _uncut_and_counts: [usize; 2],
    free_pools: *mut Pool,
    _links: [usize; 2],
}

/// The blocks follow it. A free one begins with the address of the next.
#[repr(C)]
struct Pool {
    _used_blocks: usize,
    free_blocks: *mut usize,
    next: *mut Pool,
    _previous: usize,
    _arena: u32,
    class: u32,
    /// The offset of the first block that is yet to be listed, and the greatest that it may have.
    uncut: u32,
    _last: u32,
}

/// Does nothing under another allocator, or on another build of Python.
pub(crate) fn release(py: Python<'_>) {
    static STATE: OnceLock<Option<usize>> = OnceLock::new();
    let page = coldfork_probe::page_size() as usize;
    let Some(state) = STATE.get_or_init(|| find_state(py)).filter(|_| page < POOL) else { return };
    // SAFETY: the state is static, and the GIL guards all that it leads to. No block of a free pool
    // is in use. It is left as CPython leaves one that has only ever given out a single block, and
    // then nothing beyond its first page is read before it is written.
    unsafe {
        let state = &*with_exposed_provenance_mut::<State>(state);
        let arenas = std::slice::from_raw_parts(state.arenas, state.arena_count as usize);
        for arena in arenas.iter().filter(|it| it.address != 0) {
            let mut pool = arena.free_pools;
            while !pool.is_null() {
                if (*pool).uncut as usize > page {
                    let size = ((*pool).class as usize + 1) * STEP;
                    let first = pool.add(1).cast::<usize>();
                    first.write(first.addr() + size);
                    first.byte_add(size).write(0);
                    (*pool).free_blocks = first;
                    (*pool).uncut = (size_of::<Pool>() + 2 * size) as u32;
                }
                libc::madvise(pool.byte_add(page).cast(), POOL - page, libc::MADV_DONTNEED);
                pool = (*pool).next;
            }
        }
    }
}

/// Has the main thread do that soon. It needs no GIL.
pub(crate) fn release_soon() {
    extern "C" fn call(_: *mut c_void) -> c_int {
        // SAFETY: CPython makes a pending call with the GIL held.
        release(unsafe { Python::assume_attached() });
        0
    }
    // SAFETY: any thread may call it while the interpreter runs.
    unsafe { ffi::Py_AddPendingCall(Some(call), null_mut()) };
}

/// CPython does not export it, but the ring of a partly used pool leads there.
fn find_state(py: Python<'_>) -> Option<usize> {
    Immortality::require(py).ok().filter(|_| pools::are_in_use(py))?;
    // SAFETY: we hold the GIL. So small a block lies in a pool, which is in its ring while it has
    // one block in use and one free. A ring's head is the two links, placed as if in a pool.
    unsafe {
        let pool_of = |block: *mut c_void| block.map_addr(|it| it - it % POOL).cast::<Pool>();
        let (mut kept, mut others) = (ffi::PyObject_Malloc(STEP), vec![ffi::PyObject_Malloc(STEP)]);
        while others.last().is_some_and(|&last| pool_of(last) != pool_of(kept)) {
            kept = std::mem::replace(others.last_mut()?, kept);
            others.push(ffi::PyObject_Malloc(STEP));
        }
        others.into_iter().for_each(|it| ffi::PyObject_Free(it));
        let own = pool_of(kept);
        let class = own.as_ref()?.class as usize;
        let ring = std::iter::successors(Some(own), |&pool| {
            Some((*pool).next).filter(|&next| next != own)
        });
        let head = ring.map(<*mut Pool>::expose_provenance).find(|it| !it.is_multiple_of(POOL));
        ffi::PyObject_Free(kept);
        Some(head? + std::mem::offset_of!(Pool, next) - class * size_of::<[usize; 2]>())
    }
}
