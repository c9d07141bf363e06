//! Spaces: the ways to lay objects out in memory, from which the collectors are composed.
//!
//! | space | allocates by | reclaims by |
//! |---|---|---|
//! | [`Bump`] | moving a pointer | copying the survivors out, or sliding them down |
//! | [`Nursery`] | a `Bump` | the same, often, helped by a remembered set |
//! | [`Pinned`] | size classes, or best fit for large objects | freeing objects one by one |
//! | [`Mature`] | a `Pinned` | marking and sweeping |
//! | [`Permanent`] | adopting other spaces whole | never |
//!
//! No space maps memory before its first allocation, so after a freeze each worker maps its own.

mod arenas;
mod bump;
mod cards;
mod compaction;
mod copier;
mod large;
mod mapping;
mod mature;
mod nursery;
mod permanent;
mod pinned;
mod reserve;

use std::ops::Range;

pub(crate) use bump::Bump;
pub(crate) use cards::Cards;
pub(crate) use compaction::Compaction;
pub(crate) use copier::Copier;
pub(crate) use mapping::{allow_huge_pages, exhausted, forgo_huge_pages, l2_cache_size};
pub(crate) use mature::Mature;
pub(crate) use nursery::Nursery;
pub(crate) use permanent::Permanent;
pub(crate) use pinned::Pinned;
pub(crate) use reserve::CopyReserve;

use crate::object::Object;

pub(crate) const MIB: usize = 1 << 20;

/// An object of more bytes than this is too costly to copy, where there is a choice.
pub(crate) const LARGE: usize = 32 << 10;

/// What the verifier, the leak tools and the probe need from any space.
pub(crate) trait Space {
    /// The bytes given out to objects.
    fn size(&self) -> usize;

    /// Visits every object whose pointers are valid. That includes garbage not yet found.
    fn for_each_object(&self, visit: &mut dyn FnMut(Object));

    /// Adds the page-aligned ranges in which the space keeps objects.
    fn pages(&self, ranges: &mut Vec<Range<usize>>);
}
