//! Cheney's algorithm: the copies are their own queue of gray objects.

#![allow(unsafe_code)]

use std::ops::Range;

use super::{Bump, Nursery, Space, exhausted};
use crate::header::{Flags, Header};
use crate::object::{Object, Slots};
use crate::trace::Tracer;

/// A tracer that copies what it keeps to the end of a [`Bump`].
pub(crate) struct Copier<'a> {
    to: &'a mut Bump,
    /// The first copy that is not yet scanned.
    scan: usize,
    /// An object stays where it is if it lies outside `span` or has a flag in `spared`.
    span: Range<usize>,
    spared: Flags,
    /// Set on each copy.
    stamp: Flags,
}

impl<'a> Copier<'a> {
    /// Copies every object kept, `at_most` bytes of them, and sets `stamp` on the copies.
    pub(crate) fn all(to: &'a mut Bump, at_most: usize, stamp: Flags) -> Self {
        to.reserve(at_most).unwrap_or_else(|| exhausted(at_most));
        Self { scan: to.cursor(), to, span: 0..usize::MAX, spared: Flags::empty(), stamp }
    }

    /// Copies only the objects in `nursery`.
    pub(crate) fn young(to: &'a mut Bump, nursery: &Nursery) -> Self {
        let copier = Self::all(to, nursery.bump.size(), Nursery::GRADUATE);
        Self { span: nursery.span(), spared: Flags::TENURED, ..copier }
    }

    #[inline]
    pub(crate) fn copy(&mut self, object: Object, header: Header) -> Object {
        let copy = self.to.allocate_reserved(header.with(self.stamp));
        object.move_to(copy);
        copy
    }
}

impl Tracer for Copier<'_> {
    #[inline]
    fn keep(&mut self, object: Object) -> Object {
        self.survivor(object).unwrap_or_else(|| self.copy(object, object.header()))
    }

    #[inline]
    fn survivor(&self, object: Object) -> Option<Object> {
        if !self.span.contains(&object.address()) {
            return Some(object);
        }
        match object.header_or_copy() {
            Ok(header) => header.has(self.spared).then_some(object),
            Err(copy) => Some(copy),
        }
    }

    #[inline]
    fn next_gray(&mut self) -> Option<Slots> {
        (self.scan < self.to.cursor()).then(|| {
            // SAFETY: the reservation keeps the copies end to end, and we step by their sizes.
            let copy = unsafe { Object::at(self.scan) };
            self.scan += copy.header().size();
            copy.slots()
        })
    }
}
