//! The things that a walk meets, and the memory that they take.

use std::ops::Range;

use super::names::Name;

/// An object, or a block of memory that an object of an extension holds.
#[derive(Clone, Copy)]
pub(super) struct Node {
    pub(super) address: u64,
    pub(super) owner: Name,
    /// For a block, the type of the object that holds it.
    pub(super) block_of: Option<Name>,
}

/// A stretch of memory that belongs to `holder`.
pub(super) struct Piece {
    pub(super) range: Range<u64>,
    pub(super) holder: Node,
    /// Where the reference count is, if this is an object.
    pub(super) header: Option<u64>,
    /// The words that the interpreter fills in at their first use.
    pub(super) caches: Range<u64>,
}
