//! A `bytes` that is filled without the GIL, and then given to Python without a copy.

use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};

use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

/// Python cannot reach the object until it is finished: the collector does not track a `bytes`.
pub(super) struct UnfinishedBytes {
    object: Py<PyBytes>,
    /// Within `object`, which has one more byte for the NUL that ends every `bytes`.
    space: NonNull<[MaybeUninit<u8>]>,
    filled: usize,
}

// SAFETY: `space` belongs to `object`, which nothing else holds, and a `Py` may move between threads.
unsafe impl Send for UnfinishedBytes {}

impl UnfinishedBytes {
    pub(super) fn new(py: Python<'_>, capacity: usize) -> PyResult<Self> {
        assert!(capacity > 0, "the empty `bytes` is shared");
        let size = capacity.try_into()?;
        // SAFETY: with no source, the call makes a new `bytes` of `size`, for its caller to fill.
        let (object, start) = unsafe {
            let object = ffi::PyBytes_FromStringAndSize(ptr::null(), size);
            let object = Bound::from_owned_ptr_or_err(py, object)?.cast_into_unchecked();
            let start = NonNull::new_unchecked(ffi::PyBytes_AsString(object.as_ptr()));
            (object.unbind(), start)
        };
        Ok(Self { object, space: NonNull::slice_from_raw_parts(start.cast(), capacity), filled: 0 })
    }

    pub(super) fn capacity(&self) -> usize {
        self.space.len()
    }

    pub(super) fn filled(&self) -> &[u8] {
        // SAFETY: `append` has written so many bytes.
        unsafe { std::slice::from_raw_parts(self.space.cast().as_ptr(), self.filled) }
    }

    /// Panics if there is no room for it.
    pub(super) fn append(&mut self, data: &[u8]) {
        assert!(data.len() <= self.capacity() - self.filled);
        // SAFETY: the bytes lie within `space`, which nothing else refers to.
        unsafe {
            let end = self.space.cast::<u8>().add(self.filled);
            end.as_ptr().copy_from_nonoverlapping(data.as_ptr(), data.len());
        }
        self.filled += data.len();
    }

    pub(super) fn finish(self, py: Python<'_>) -> Bound<'_, PyBytes> {
        // SAFETY: the NUL lies within the object. `ob_size` is part of the stable ABI, and may
        // shrink while nothing else holds the object: the allocator does not ask for a block's size.
        unsafe {
            self.space.cast::<u8>().add(self.filled).write(0);
            (*self.object.as_ptr().cast::<ffi::PyVarObject>()).ob_size = self.filled as isize;
        }
        self.object.into_bound(py)
    }
}
