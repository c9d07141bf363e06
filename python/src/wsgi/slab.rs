//! Copies of the short strings that a response is made of.
//!
//! An app thread makes them and the I/O thread frees them, which is `malloc`'s worst case. Cut from
//! one slab, they cost no call of it, and a response's headers share a few cache lines.

use std::cell::RefCell;

use bytes::{Bytes, BytesMut};

const SLAB: usize = 4 << 10;
const LONGEST: usize = SLAB / 8;

thread_local! {
    static UNUSED: RefCell<BytesMut> = RefCell::default();
}

pub(crate) fn copy(bytes: &[u8]) -> Bytes {
    if bytes.len() > LONGEST {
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
