//! The list of immortal containers: a permanent generation that `gc.unfreeze` cannot reach.
//!
//! In the collector's own lists they would not be safe. One collection after `gc.unfreeze()` writes
//! to every one of them, and newer collectors then untrack them, so that a later freeze could not
//! find what they have come to hold. So they are linked, by the same two words, to a head of ours.
//! That takes no memory, and to CPython they are tracked objects in a generation that is never due.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::ffi;
use pyo3::prelude::*;

use super::immortal::Immortality;
use super::object::is_tracked;

/// `PyGC_Head`, which lies just before a container. The GIL orders all access to it.
#[repr(C)]
struct Links {
    next: AtomicUsize,
    previous: AtomicUsize,
}

/// The low bits of both links are the collector's.
const FLAGS: usize = 0b11;

/// A ring, once the first object has joined.
static HEAD: Links = Links { next: AtomicUsize::new(0), previous: AtomicUsize::new(0) };

fn head() -> usize {
    std::ptr::from_ref(&HEAD).expose_provenance()
}

/// # Safety
/// `address` is that of [`HEAD`], or of an immortal container's links.
unsafe fn links_at(address: usize) -> &'static Links {
    // SAFETY: neither is ever freed.
    unsafe { &*std::ptr::with_exposed_provenance(address & !FLAGS) }
}

/// Moves `object` from its generation to the end of the list, if it is tracked and immortal.
/// Returns whether it did.
pub(super) fn adopt(immortality: Immortality, object: &Bound<'_, PyAny>) -> bool {
    if !(is_tracked(object) && immortality.has(object)) {
        return false;
    }
    let address = object.as_ptr().expose_provenance() - size_of::<Links>();
    // SAFETY: on a version that has `Immortality`, a tracked object has these links. Untracking
    // takes it out of its ring, and this puts it into ours as `_PyObject_GC_TRACK` would.
    unsafe {
        ffi::PyObject_GC_UnTrack(object.as_ptr().cast());
        let last = match HEAD.previous.swap(address, Relaxed) & !FLAGS {
            0 => head(),
            last => last,
        };
        links_at(address).next.store(head(), Relaxed);
        links_at(address).previous.fetch_or(last, Relaxed);
        links_at(last).next.store(address, Relaxed);
    }
    true
}

/// A place in the list. Stepping writes nothing, and meets what has been adopted meanwhile.
pub(super) struct Cursor<'py>(Python<'py>, usize);

impl<'py> Cursor<'py> {
    pub(super) fn at_start(py: Python<'py>) -> Self {
        Self(py, head())
    }
}

impl<'py> Iterator for Cursor<'py> {
    type Item = Bound<'py, PyAny>;

    fn next(&mut self) -> Option<Self::Item> {
        // SAFETY: the cursor is at the head or at a member, and every other member of the ring is
        // an immortal object. One that an extension has untracked since has a zero link.
        unsafe {
            let next = links_at(self.1).next.load(Relaxed) & !FLAGS;
            (next != 0 && next != head()).then(|| {
                self.1 = next;
                let object = std::ptr::with_exposed_provenance_mut(next + size_of::<Links>());
                Bound::from_borrowed_ptr(self.0, object)
            })
        }
    }
}
