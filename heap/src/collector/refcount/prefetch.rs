//! Reading ahead of a search for cycles, which would otherwise wait for one cache miss at a time.
//!
//! Nothing here decides anything: a search finds the same with no prefetcher.

use super::prefix::{Link, Ring, prefetch_with_prefix};
use crate::object::Object;

/// The most members that a [`Trail`] lists. A longer ring is mostly in address order, which the
/// processor reads ahead by itself.
const LISTED: usize = 1 << 16;

/// The members by which the prefetcher leads a pass, and by which the trail leads the prefetcher.
const LEAD: usize = 16;

/// The slots of each member whose objects are fetched. More would only wait for each other.
const SLOTS: usize = 16;

/// Where the first pass found the members, so that the others need not wait for each link.
#[derive(Default)]
pub(super) struct Trail {
    /// In the order of [`Ring::iter_inwards`].
    listed: Vec<Object>,
    members: usize,
}

impl Trail {
    #[inline]
    pub(super) fn push(&mut self, member: Object) {
        if self.members < LISTED {
            self.listed.push(member);
        }
        self.members += 1;
    }

    /// The member at `position` in the ring, if it is listed.
    #[inline]
    fn get(&self, position: usize) -> Option<Object> {
        let from_end = self.members.checked_sub(position + 1)?;
        self.listed.get((2 * position).min(2 * from_end + 1)).copied()
    }
}

/// Walks a ring ahead of a pass, and fetches what the members hold. The pass may relink the
/// members that it has reached, and no others.
pub(super) struct Prefetcher<'a> {
    ring: &'a Ring,
    trail: &'a Trail,
    next: Option<Object>,
    position: usize,
}

impl<'a> Prefetcher<'a> {
    #[inline]
    pub(super) fn new(ring: &'a Ring, trail: &'a Trail) -> Self {
        Self { ring, trail, next: ring.iter().nth(LEAD), position: LEAD }
    }

    /// Call this once for each member that the pass reaches.
    #[inline(always)]
    pub(super) fn advance(&mut self) {
        let Some(member) = self.next else { return };
        if let Some(later) = self.trail.get(self.position + LEAD) {
            prefetch_with_prefix(later);
        }
        let held = member.slots().within(0..SLOTS).filter_map(|slot| slot.get().mortal());
        held.for_each(prefetch_with_prefix);
        self.next = self.ring.after(Link::of(member));
        self.position += 1;
    }
}
