//! The words that `refcount` keeps before a header.
//!
//! ```text
//! container:  next | previous | count | header | slots
//! leaf:                         count | header | bytes
//! ```
//!
//! Everything here takes objects of a `refcount` heap only, and a [`Link`] only containers.

#![allow(unsafe_code)]

use std::{iter, mem};

use crate::header::WORD;
use crate::object::{Object, prefetch};
use crate::word::Word;

pub(super) const LEAF_PREFIX: usize = WORD;
pub(super) const CONTAINER_PREFIX: usize = 3 * WORD;

/// What the current scope adds to a count. It holds an object once, however often it loads it.
pub(super) const HELD: usize = 1;
/// What a slot or a root adds to a count.
pub(super) const REFERENCE: usize = 2;

#[inline]
pub(super) fn count(object: Object) -> usize {
    // SAFETY: the object is live, and was allocated with a prefix.
    unsafe { *((object.address() - WORD) as *const usize) }
}

#[inline]
pub(super) fn set_count(object: Object, count: usize) {
    // SAFETY: as for `count`.
    unsafe { *((object.address() - WORD) as *mut usize) = count }
}

/// Adds a reference to what `word` points to, if that is mortal.
#[inline]
pub(super) fn retain(word: Word) {
    if let Some(object) = word.mortal() {
        set_count(object, count(object) + REFERENCE);
    }
}

/// Starts to bring the header and the prefix into the cache. They often straddle two lines.
#[inline]
pub(super) fn prefetch_with_prefix(object: Object) {
    prefetch(object.address() - CONTAINER_PREFIX);
    object.prefetch();
}

/// A part of an object's count that is to be subtracted at the next safepoint. Until then it keeps
/// the object alive, so no one ever sees a count of zero.
#[derive(Clone, Copy)]
pub(super) struct Claim(usize);

impl Claim {
    /// `share` is [`HELD`] or [`REFERENCE`], which fit in an address's alignment.
    #[inline]
    pub(super) fn new(object: Object, share: usize) -> Self {
        Self(object.address() | share)
    }

    #[inline]
    pub(super) fn parts(self) -> (Object, usize) {
        let share = self.0 & (HELD | REFERENCE);
        // SAFETY: this is the address that `new` was given.
        (unsafe { Object::at(self.0 - share) }, share)
    }
}

/// The two pointers of a container, or of a ring's head.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Link(*mut [usize; 2]);

impl Link {
    #[inline]
    pub(super) fn of(container: Object) -> Self {
        Self((container.address() - CONTAINER_PREFIX) as *mut _)
    }

    #[inline]
    fn get(self, field: usize) -> usize {
        // SAFETY: a link is in a live container or a live ring, and is never borrowed.
        unsafe { (*self.0)[field] }
    }

    #[inline]
    fn set(self, field: usize, bits: usize) {
        // SAFETY: as for `get`.
        unsafe { (*self.0)[field] = bits }
    }

    #[inline]
    fn next(self) -> Self {
        Self(self.get(0) as *mut _)
    }

    #[inline]
    fn previous(self) -> Self {
        Self(self.get(1) as *mut _)
    }

    #[inline]
    pub(super) fn join(self, next: Self) {
        self.set(0, next.0 as usize);
        next.set(1, self.0 as usize);
    }

    /// Leaves the ring.
    #[inline]
    pub(super) fn unlink(self) {
        self.previous().join(self.next());
    }

    /// Drops the next link from a ring whose backward pointers are lent to `gc_refs`.
    #[inline]
    pub(super) fn skip_next(self) {
        self.set(0, self.next().get(0));
    }

    /// While a ring is searched for cycles it is walked forwards only, and this number takes the
    /// place of the backward pointer, as it does in CPython.
    #[inline]
    pub(super) fn gc_refs(self) -> usize {
        self.get(1)
    }

    #[inline]
    pub(super) fn set_gc_refs(self, gc_refs: usize) {
        self.set(1, gc_refs);
    }
}

/// A circular list of containers. Its head is outside the heap's pages.
pub(super) struct Ring(Link);

impl Default for Ring {
    fn default() -> Self {
        let head = Link(Box::into_raw(Box::new([0; 2])));
        head.join(head);
        Self(head)
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: `default` boxed the head. Members that still point to it are never unlinked:
        // they are permanent, or going with the heap.
        drop(unsafe { Box::from_raw(self.0.0) });
    }
}

impl Ring {
    #[inline]
    pub(super) fn head(&self) -> Link {
        self.0
    }

    /// The member after `link`, which is a member's or the head.
    #[inline]
    pub(super) fn after(&self, link: Link) -> Option<Object> {
        self.member(link.next())
    }

    #[inline]
    fn member(&self, link: Link) -> Option<Object> {
        // SAFETY: every link of the ring but its head is the prefix of a live container.
        (link != self.0).then(|| unsafe { Object::at(link.0 as usize + CONTAINER_PREFIX) })
    }

    /// The members. Each may be freed as soon as it is yielded.
    #[inline]
    pub(super) fn iter(&self) -> impl Iterator<Item = Object> {
        iter::successors(self.after(self.0), |&member| self.after(Link::of(member)))
    }

    /// The members from both ends in turn: the first, the last, the second. That waits for two
    /// links at a time. Each member's backward pointer may be lent as soon as it is yielded.
    #[inline]
    pub(super) fn iter_inwards(&self) -> impl Iterator<Item = Object> {
        let (mut near, mut far, mut field) = (self.0.next(), self.0.previous(), 0);
        iter::from_fn(move || {
            let member = self.member(near)?;
            let beyond = if near == far { self.0 } else { Link(near.get(field) as *mut _) };
            near = if beyond == self.0 { beyond } else { mem::replace(&mut far, beyond) };
            field ^= 1;
            Some(member)
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.next() == self.0
    }

    #[inline]
    pub(super) fn push(&self, container: Object) {
        self.0.previous().join(Link::of(container));
        Link::of(container).join(self.0);
    }

    /// Moves all of `other` to the end of this ring.
    pub(super) fn append(&self, other: &Ring) {
        if !other.is_empty() {
            self.0.previous().join(other.0.next());
            other.0.previous().join(self.0);
            other.clear();
        }
    }

    /// Forgets the members.
    pub(super) fn clear(&self) {
        self.0.join(self.0);
    }
}
