//! Taking a response's bytes from Python, for a connection that has no GIL.

use std::cell::RefCell;

use bytes::{Bytes, BytesMut};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyBytes;

const SLAB: usize = 4 << 10;
const LONGEST_IN_SLAB: usize = SLAB / 8;
const LONGEST_COPIED: usize = 16 << 10;

thread_local! {
    static UNUSED: RefCell<BytesMut> = RefCell::default();
}

/// Short strings are cut from one slab. They then cost no call of `malloc`, whose worst case is to
/// free on another thread, and a response's headers share a few cache lines.
pub(crate) fn copy(bytes: &[u8]) -> Bytes {
    if bytes.len() > LONGEST_IN_SLAB {
        return Bytes::copy_from_slice(bytes);
    }
    UNUSED.with_borrow_mut(|unused| {
        if unused.capacity() < bytes.len() {
            unused.reserve(SLAB);
        }
        unused.extend_from_slice(bytes);
        unused.split().freeze()
    })
}

/// A large block is lent, not copied. PyO3 holds back its release until a thread has the GIL. A
/// subclass's is never lent, since its release could run the app's code amid a connection's.
pub(crate) fn share(block: &Bound<'_, PyBytes>) -> Bytes {
    if block.as_bytes().len() > LONGEST_COPIED && block.is_exact_instance_of::<PyBytes>() {
        Bytes::from_owner(PyBackedBytes::from(block.clone()))
    } else {
        copy(block.as_bytes())
    }
}
