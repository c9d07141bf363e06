//! Sealing the small-object allocator's pools.
//!
//! A pool holds blocks of one size, and the allocator prefers a pool that is partly used. After a
//! load those are scattered all over the heap, so a worker's first objects would each copy a page.

use std::ffi::{c_char, c_int, c_void};

use pyo3::ffi;
use pyo3::prelude::*;

/// Takes every free block of every partly used pool, for good, and returns their bytes. Does
/// nothing under another allocator.
#[pyfunction]
pub(crate) fn fill_pools(py: Python<'_>) -> usize {
    let mut filled = 0;
    for (size, free) in statistics(py).lines().filter_map(size_class) {
        for _ in 0..free {
            // SAFETY: we hold the GIL. The block is never used.
            if !unsafe { ffi::PyObject_Malloc(size) }.is_null() {
                filled += size;
            }
        }
    }
    // Larger objects come from `malloc`, where each thread has an arena of its own and so leaves
    // these gaps alone. The pages that are wholly free can go back.
    #[cfg(target_env = "gnu")]
    // SAFETY: it has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
    filled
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
        let print = libc::dlsym(libc::RTLD_DEFAULT, c"_PyObject_DebugMallocStats".as_ptr());
        if print.is_null() {
            return String::new();
        }
        let stream = libc::open_memstream(&mut text, &mut length);
        if stream.is_null() {
            return String::new();
        }
        std::mem::transmute::<*mut c_void, Print>(print)(stream);
        if libc::fclose(stream) != 0 || text.is_null() {
            return String::new();
        }
        let table = String::from_utf8_lossy(std::slice::from_raw_parts(text.cast(), length));
        let table = table.into_owned();
        libc::free(text.cast());
        table
    }
}
