//! A space that allocates by moving a pointer.

#![allow(unsafe_code)]

use std::ops::Range;
use std::{iter, mem};

use super::mapping::{Mapping, allow_huge_pages, discard, huge_from, page_end, poison};
use super::{LARGE, MIB, Space};
use crate::header::Header;
use crate::object::Object;

/// The least address space taken at a time.
const CHUNK: usize = 32 * MIB;

/// Objects laid end to end, in one chunk or, when a scope outgrows that, in several.
#[derive(Default)]
pub(crate) struct Bump {
    cursor: usize,
    /// Where the fast path stops: at most [`LARGE`] bytes ahead. So the heap's limit is checked
    /// that often, and a large object takes the slow path with no test of its own.
    limit: usize,
    /// The current chunk.
    bounds: Range<usize>,
    /// How far the current chunk was written before the cursor last moved back.
    touched: usize,
    /// The earlier chunks' objects, and their total size.
    filled: Vec<Range<usize>>,
    filled_size: usize,
    /// The chunks, oldest first.
    mappings: Vec<Mapping>,
}

impl Bump {
    #[inline]
    pub(crate) fn allocate_fast(&mut self, header: Header) -> Option<Object> {
        let end = self.cursor + header.size();
        // SAFETY: `limit` is within the current chunk, which is unused from the cursor on.
        (end <= self.limit).then(|| unsafe { self.place(header, end) })
    }

    pub(crate) fn allocate(&mut self, header: Header) -> Option<Object> {
        self.reserve(header.size())?;
        let object = self.allocate_reserved(header);
        self.limit = self.bounds.end.min(self.cursor + LARGE);
        Some(object)
    }

    /// Makes sure that the next `bytes` of allocation are contiguous and cannot fail.
    pub(super) fn reserve(&mut self, bytes: usize) -> Option<()> {
        if self.bounds.end - self.cursor >= bytes {
            return Some(());
        }
        // Doubling keeps the chunks few, but is not worth a refusal, now or later in a collection.
        let generous = bytes.max(self.size()) + CHUNK;
        let is_plentiful = Mapping::placeholder(generous.saturating_mul(4)).is_some();
        let mapping = is_plentiful.then(|| Mapping::new(generous)).flatten();
        let mapping = mapping.or_else(|| Mapping::new(bytes.max(MIB)))?;
        if !self.mappings.is_empty() {
            self.filled_size = self.size();
            self.filled.push(self.bounds.start..self.cursor);
        }
        self.bounds = mapping.range();
        let small = page_end(huge_from().saturating_sub(self.filled_size));
        if small < self.bounds.len() {
            allow_huge_pages(self.bounds.start + small..self.bounds.end, true);
        }
        self.mappings.push(mapping);
        self.cursor = self.bounds.start;
        (self.limit, self.touched) = (self.cursor, self.cursor);
        Some(())
    }

    #[inline]
    pub(super) fn allocate_reserved(&mut self, header: Header) -> Object {
        let end = self.cursor + header.size();
        assert!(end <= self.bounds.end);
        // SAFETY: just checked, and the chunk is unused from the cursor on.
        unsafe { self.place(header, end) }
    }

    /// # Safety
    /// `end` must be the cursor plus the object's size, and within the current chunk.
    #[inline]
    unsafe fn place(&mut self, header: Header, end: usize) -> Object {
        let address = mem::replace(&mut self.cursor, end);
        // SAFETY: by the contract, the bytes from `address` to `end` are mapped and were unused.
        unsafe { Object::create(address, header) }
    }

    /// Where the next object will go.
    #[inline]
    pub(super) fn cursor(&self) -> usize {
        self.cursor
    }

    /// The runs of objects, oldest first.
    pub(super) fn runs(&self) -> impl Iterator<Item = Range<usize>> {
        self.filled.iter().cloned().chain(iter::once(self.bounds.start..self.cursor))
    }

    /// The chunk, unless there are several.
    pub(super) fn sole_chunk(&self) -> Option<Range<usize>> {
        self.filled.is_empty().then(|| self.bounds.clone())
    }

    /// Forgets all but the first `size` bytes of the newest chunk, and returns its pages past
    /// `resident` bytes to the kernel. What is forgotten must be dead, or have moved.
    pub(super) fn rewind(&mut self, size: usize, resident: usize, verify: bool) {
        self.mappings.drain(..self.filled.len());
        self.filled.clear();
        self.filled_size = 0;

        let cursor = self.bounds.start + size;
        assert!(cursor <= self.bounds.end);
        let touched = self.touched.max(self.cursor).max(cursor);
        self.touched = touched.min(self.bounds.start.saturating_add(resident.max(size)));
        // SAFETY: both ranges are in the current chunk, past the last object that is kept.
        unsafe {
            if verify && cursor < self.cursor {
                poison(cursor..self.cursor);
            }
            discard(self.touched..page_end(touched));
        }
        (self.cursor, self.limit) = (cursor, cursor);
    }
}

impl Space for Bump {
    #[inline]
    fn size(&self) -> usize {
        self.filled_size + (self.cursor - self.bounds.start)
    }

    fn for_each_object(&self, visit: &mut dyn FnMut(Object)) {
        for mut run in self.runs() {
            while !run.is_empty() {
                // SAFETY: a run is objects laid end to end, and we step by their sizes.
                let object = unsafe { Object::at(run.start) };
                run.start += object.header().size();
                visit(object);
            }
        }
    }

    fn pages(&self, ranges: &mut Vec<Range<usize>>) {
        let all = self.runs().chain(iter::once(self.bounds.start..self.touched));
        ranges.extend(all.map(|run| run.start..page_end(run.end)));
    }
}
