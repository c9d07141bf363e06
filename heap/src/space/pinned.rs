//! A space in which objects of any size never move.

use std::mem;
use std::ops::Range;

use super::arenas::{Arenas, MAX_CELL};
use super::large::Large;
use super::{MIB, Permanent, Space};
use crate::header::Header;
use crate::object::Object;

/// Arenas for small objects, and a large-object space for the rest. Each header has `PREFIX`
/// bytes before it for the collector's own use.
pub(crate) struct Pinned<const PREFIX: usize> {
    pub(super) arenas: Arenas,
    pub(super) large: Large,
    verify: bool,
}

impl<const PREFIX: usize> Pinned<PREFIX> {
    pub(crate) fn new(verify: bool) -> Self {
        Self { arenas: Arenas::new(PREFIX, verify), large: Large::new(PREFIX, verify), verify }
    }

    #[inline]
    pub(crate) fn allocate_fast(&mut self, header: Header) -> Option<Object> {
        self.arenas.allocate_fast(header, PREFIX + header.size())
    }

    pub(crate) fn allocate(&mut self, header: Header) -> Option<Object> {
        let size = PREFIX + header.size();
        if size > MAX_CELL {
            return self.large.allocate(header);
        }
        self.arenas.refill(size)?;
        self.allocate_fast(header)
    }

    /// Frees an object of this space, to which nothing may point any more.
    #[inline(always)]
    pub(crate) fn free(&mut self, object: Object) {
        if PREFIX + object.header().size() > MAX_CELL {
            self.large.free(object);
        } else {
            self.arenas.free(object);
        }
    }

    /// Returns empty pages to the kernel once they far outnumber those in use. Some are kept,
    /// since a fault costs more than filling the page does.
    #[inline]
    pub(crate) fn shed(&mut self) {
        let keep = self.arenas.size().max(4 * MIB);
        if self.arenas.spare() > 2 * keep {
            self.arenas.trim(keep);
        }
    }

    pub(crate) fn recall(&mut self) {
        self.arenas.recall();
    }

    /// Returns every empty page to the kernel.
    pub(crate) fn trim(&mut self) {
        self.arenas.trim(0);
        self.large.trim();
    }

    /// Keeps new objects out of the pages now in use, whose objects can still be freed. If not
    /// `sealing`, it invites them into every hole instead.
    pub(crate) fn seal(&mut self, sealing: bool) {
        if sealing {
            self.arenas.seal(true);
            self.large.seal();
        } else {
            self.arenas.unseal();
        }
    }

    pub(crate) fn unseal(&mut self) {
        self.arenas.unseal();
    }

    /// Gives the pages, whose objects are now permanent, to `permanent`. If that does not seal,
    /// the arenas stay here, and new objects fill their holes.
    pub(crate) fn surrender(&mut self, permanent: &mut Permanent) {
        self.arenas.seal(permanent.sealing);
        if permanent.sealing {
            permanent.adopt(mem::replace(&mut self.arenas, Arenas::new(PREFIX, self.verify)));
        }
        self.large.seal();
        permanent.adopt(mem::replace(&mut self.large, Large::new(PREFIX, self.verify)));
    }
}

impl<const PREFIX: usize> Space for Pinned<PREFIX> {
    #[inline]
    fn size(&self) -> usize {
        self.arenas.size() + self.large.size()
    }

    fn for_each_object(&self, visit: &mut dyn FnMut(Object)) {
        // Holders tend to be larger than what they hold, and a search does less if they come first.
        self.large.for_each_object(visit);
        self.arenas.for_each_object(visit);
    }

    fn pages(&self, ranges: &mut Vec<Range<usize>>) {
        self.arenas.pages(ranges);
        self.large.pages(ranges);
    }
}
