//! What a walk found on each page.

use std::cmp::Reverse;

use super::names::Name;
use super::sparse::Sparse;

/// By page number.
pub(super) type Ledger = Sparse<Contents>;

#[derive(Default)]
pub(super) struct Contents {
    pub(super) holdings: Vec<Holding>,
    /// Whether it has a block small enough to be from a pool, which makes all of it CPython's.
    pub(super) has_small: bool,
    /// Whether it has a reference count that is written.
    pub(super) has_count: bool,
    /// The youngest generation that has an object here.
    pub(super) generation: Option<u8>,
}

/// The bytes of one page that have one owner and one type.
#[derive(Clone, Copy)]
pub(super) struct Holding {
    pub(super) owner: Name,
    pub(super) of: Name,
    pub(super) bytes: u32,
}

impl Contents {
    pub(super) fn add(&mut self, new: Holding) {
        let is_same = |it: &&mut Holding| (it.owner, it.of) == (new.owner, new.of);
        match self.holdings.iter_mut().rev().find(is_same) {
            Some(known) => known.bytes = known.bytes.saturating_add(new.bytes),
            None => {
                // Most pages have one or two, and a `Vec` would start with room for four.
                self.holdings.reserve_exact(self.holdings.len().clamp(1, 16));
                self.holdings.push(new);
            }
        }
    }

    /// Whether a collection of this many generations writes to it.
    pub(super) fn is_collected_by(&self, generations: u8) -> bool {
        self.generation.is_some_and(|it| it < generations)
    }
}

/// The owner of most of `holdings`. Of equals, it is the one that was named first.
pub(super) fn leading_owner(holdings: &mut [Holding]) -> Option<Name> {
    holdings.sort_unstable_by_key(|it| it.owner);
    let by_owner = holdings.chunk_by(|one, other| one.owner == other.owner);
    by_owner.min_by_key(|all| Reverse(bytes_of(all))).map(|all| all[0].owner)
}

pub(super) fn bytes_of(holdings: &[Holding]) -> u64 {
    holdings.iter().map(|it| u64::from(it.bytes)).sum()
}
