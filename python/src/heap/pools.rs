//! Sealing the small-object allocator's pools.
//!
//! A pool holds blocks of one size, and the allocator prefers a pool that is partly used. After a
//! load those are scattered all over the heap, so a worker's first objects would each copy a page.

use std::ffi::{c_char, c_int, c_void};

use pyo3::ffi;
use pyo3::prelude::*;

use super::object::private_function;

/// A pool's size and alignment. Were it wrong, more or fewer blocks would be left open.
pub(super) const POOL: usize = 16 << 10;

/// Takes the free blocks of the partly used pools, for good, and returns their bytes. Does nothing
/// under another allocator.
#[pyfunction]
pub(super) fn seal_pools(py: Python<'_>) -> usize {
    let classes = statistics(py);
    classes.lines().filter_map(size_class).map(|(size, free)| size * seal(py, size, free)).sum()
}

/// Whether objects come from pools of the size that we expect.
pub(super) fn are_in_use(py: Python<'_>) -> bool {
    statistics(py).contains(&format!("unused pools * {POOL} bytes"))
}

/// Returns how many blocks it kept. It leaves the emptiest pool open: new objects need a pool in
/// any case, and each freeze would otherwise waste one of every size.
fn seal(_attached: Python<'_>, size: usize, free: usize) -> usize {
    let (mut taken, mut emptiest, mut current) = (0, Vec::new(), Vec::<*mut c_void>::new());
    for _ in 0..free {
        // SAFETY: we hold the GIL. The block is never used.
        let block = unsafe { ffi::PyObject_Malloc(size) };
        if block.is_null() {
            break;
        }
        // The allocator uses up one pool before it goes to the next.
        if current.last().is_some_and(|last| last.addr() / POOL != block.addr() / POOL) {
            if current.len() > emptiest.len() {
                std::mem::swap(&mut current, &mut emptiest);
            }
            current.clear();
        }
        current.push(block);
        taken += 1;
    }
    let open = if current.len() > emptiest.len() { current } else { emptiest };
    // SAFETY: these are blocks that were taken above, each once.
    open.iter().rev().for_each(|&block| unsafe { ffi::PyObject_Free(block) });
    taken - open.len()
}

/// The block size and the free blocks in a row of `class, size, pools, used blocks, free blocks`.
fn size_class(row: &str) -> Option<(usize, usize)> {
    let numbers = row.split_ascii_whitespace().map(|field| field.parse().ok());
    match numbers.collect::<Option<Vec<usize>>>()?[..] {
        [_, size, _, _, free] => Some((size, free)),
        _ => None,
    }
}

/// The table of `sys._debugmallocstats`. Reading that, and not the pools' headers, means that a
/// version with another layout can at worst go unsealed.
fn statistics(_attached: Python<'_>) -> String {
    type Print = unsafe extern "C" fn(*mut libc::FILE) -> c_int;
    let (mut text, mut length) = (std::ptr::null_mut::<c_char>(), 0);
    // SAFETY: the function has had this signature since 3.7, and needs the GIL. Closing the stream
    // leaves `length` bytes at `text`, which are ours to free.
    unsafe {
        let Some(print) = private_function::<Print>(c"_PyObject_DebugMallocStats") else {
            return String::new();
        };
        let stream = libc::open_memstream(&mut text, &mut length);
        if stream.is_null() {
            return String::new();
        }
        print(stream);
        if libc::fclose(stream) != 0 || text.is_null() {
            return String::new();
        }
        let table = String::from_utf8_lossy(std::slice::from_raw_parts(text.cast(), length));
        let table = table.into_owned();
        libc::free(text.cast());
        table
    }
}
