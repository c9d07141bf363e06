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
pub(super) struct Links {
    next: AtomicUsize,
    previous: AtomicUsize,
}

/// The low bits of both links are the collector's.
pub(super) const FLAGS: usize = 0b11;

/// The head of a list of containers. It is a ring once the first has joined.
pub(super) struct Ring(Links);

static IMMORTAL: Ring = Ring::new();
static LENGTH: AtomicUsize = AtomicUsize::new(0);

/// How many containers were immortal at the end of the last freeze.
#[pyfunction]
pub(super) fn immortal_count() -> usize {
    LENGTH.load(Relaxed)
}

/// # Safety
/// `address` is that of a [`Ring`], or of a live container's links.
unsafe fn links_at<'a>(address: usize) -> &'a Links {
    // SAFETY: the caller vouches for it.
    unsafe { &*std::ptr::with_exposed_provenance(address & !FLAGS) }
}

impl Ring {
    pub(super) const fn new() -> Self {
        Self(Links { next: AtomicUsize::new(0), previous: AtomicUsize::new(0) })
    }

    fn head(&'static self) -> usize {
        std::ptr::from_ref(&self.0).expose_provenance()
    }

    /// Moves `object` from its generation to the end. If it is freed, CPython unlinks it.
    ///
    /// # Safety
    /// `object` is tracked, on a version whose containers have [`Links`].
    pub(super) unsafe fn adopt(&'static self, object: &Bound<'_, PyAny>) {
        let address = object.as_ptr().expose_provenance() - size_of::<Links>();
        // SAFETY: untracking takes it out of its ring, and this puts it into ours as
        // `_PyObject_GC_TRACK` would.
        unsafe {
            ffi::PyObject_GC_UnTrack(object.as_ptr().cast());
            let last = match self.0.previous.swap(address, Relaxed) & !FLAGS {
                0 => self.head(),
                last => last,
            };
            links_at(address).next.store(self.head(), Relaxed);
            links_at(address).previous.fetch_or(last, Relaxed);
            links_at(last).next.store(address, Relaxed);
        }
    }

    /// It writes to none of them, and so holds none. Free no object while they are in use.
    pub(super) fn members<'py>(&'static self, py: Python<'py>) -> Vec<Borrowed<'py, 'py, PyAny>> {
        let mut place = self.head();
        // SAFETY: the place is the head, or a member that was just found.
        std::iter::from_fn(|| unsafe { self.step(py, &mut place) }).collect()
    }

    /// # Safety
    /// `place` is the head, or the links of a live object that is or was a member.
    unsafe fn step<'py>(
        &'static self,
        py: Python<'py>,
        place: &mut usize,
    ) -> Option<Borrowed<'py, 'py, PyAny>> {
        // SAFETY: every member of the ring but the head is a live object. One that an extension
        // has untracked since has a zero link.
        unsafe {
            let next = links_at(*place).next.load(Relaxed) & !FLAGS;
            (next != 0 && next != self.head()).then(|| {
                *place = next;
                Borrowed::from_ptr(
                    py,
                    std::ptr::with_exposed_provenance_mut(next + size_of::<Links>()),
                )
            })
        }
    }
}

/// Moves `object` to the end of the list, if it is tracked and immortal. Returns whether it did.
pub(super) fn adopt(immortality: Immortality, object: &Bound<'_, PyAny>) -> bool {
    let belongs = is_tracked(object) && immortality.has(object);
    if belongs {
        // SAFETY: a version that has `Immortality` has these links.
        unsafe { IMMORTAL.adopt(object) };
    }
    belongs
}

/// A place in the list. Stepping writes nothing, and meets what has been adopted meanwhile.
pub(super) struct Cursor<'py> {
    py: Python<'py>,
    place: usize,
    passed: usize,
}

impl<'py> Cursor<'py> {
    pub(super) fn at_start(py: Python<'py>) -> Self {
        Self { py, place: IMMORTAL.head(), passed: 0 }
    }

    /// Call at the end of the list.
    pub(super) fn note_length(&self) {
        LENGTH.store(self.passed, Relaxed);
    }
}

impl<'py> Iterator for Cursor<'py> {
    type Item = Bound<'py, PyAny>;

    fn next(&mut self) -> Option<Self::Item> {
        // SAFETY: the cursor is at the head, or at an object that is never freed.
        let next = unsafe { IMMORTAL.step(self.py, &mut self.place) }?;
        self.passed += 1;
        Some(next.to_owned())
    }
}
