//! Finding dead cycles with no list of roots.
//!
//! What is left of a count, once the references from inside a set are subtracted, comes from
//! outside it. An object with some left is reachable, and so is all that it leads to.

use std::collections::VecDeque;
use std::mem;

use super::explain::{Log, Phase};
use super::prefetch::{Prefetcher, Trail};
use super::prefix::{Link, REFERENCE, Ring, count, set_count};
use crate::header::Flags;
use crate::object::Object;
use crate::space::Space;

/// The flags of the members of an unreachable ring.
pub(super) const CONDEMNED: Flags = Flags::SUSPECT.union(Flags::TENTATIVE);

pub(super) fn is_reachable(object: Object) -> bool {
    !object.header().has(CONDEMNED)
}

/// The sizes of what [`partition`] found.
pub(super) struct Partition {
    pub(super) reachable: usize,
    pub(super) unreachable: usize,
    pub(super) scanned: usize,
}

/// How a search gets through its set. Each way finds the same.
pub(super) enum Route<'a> {
    /// Link by link, which is quickest while the members are in the cache.
    Plain,
    /// Behind a [`Prefetcher`].
    Prefetched,
    /// The same, once the set is relinked in address order, since reused cells scatter a ring.
    /// The set must be all the mortal objects of this space.
    Sorted(&'a dyn Space),
}

/// Moves the members of `set` that nothing outside it leads to into the empty ring `unreachable`.
pub(super) fn partition(
    set: &Ring,
    route: Route<'_>,
    unreachable: &Ring,
    log: &mut Log,
) -> Partition {
    let (mut members, mut scanned) = (0, 0);
    let mut copy_count = |object: Object| {
        object.set_header(object.header().without(CONDEMNED).with(Flags::SUSPECT));
        Link::of(object).set_gc_refs(count(object));
        members += usize::from(object.header().is_tracked());
        scanned += object.slots().bytes();
    };
    let mut trail = Trail::default();
    match route {
        Route::Plain => set.iter().for_each(copy_count),
        Route::Prefetched => set.iter_inwards().for_each(|object| {
            trail.push(object);
            copy_count(object);
        }),
        Route::Sorted(containers) => {
            let mut last = set.head();
            containers.for_each_object(&mut |object| {
                if !object.header().has(Flags::PERMANENT) {
                    mem::replace(&mut last, Link::of(object)).join(Link::of(object));
                    copy_count(object);
                }
            });
            last.join(set.head());
        }
    }
    log.record(Phase::CountsCopied, set);

    let prefetcher = || (!matches!(route, Route::Plain)).then(|| Prefetcher::new(set, &trail));
    subtract_internal(set, prefetcher());
    log.record(Phase::InternalSubtracted, set);

    let reachable = move_unreachable(set, unreachable, prefetcher());
    log.record(Phase::Unreachable, unreachable);
    Partition { reachable, unreachable: members - reachable, scanned }
}

#[inline(never)]
fn subtract_internal(set: &Ring, mut prefetcher: Option<Prefetcher<'_>>) {
    for object in set.iter() {
        prefetcher.iter_mut().for_each(Prefetcher::advance);
        for_each_suspect(object, |suspect| {
            let link = Link::of(suspect);
            link.set_gc_refs(link.gc_refs() - REFERENCE);
        });
    }
}

/// One pass over the set, and then over what came back from `unreachable`. Returns how many
/// containers stay.
#[inline(never)]
fn move_unreachable(
    set: &Ring,
    unreachable: &Ring,
    mut prefetcher: Option<Prefetcher<'_>>,
) -> usize {
    let mut reachable = 0;
    // CPython appends these to the set. The order is the same, but a queue can be read ahead.
    let mut returned = VecDeque::new();
    let mut last = set.head();
    while let Some(object) = set.after(last) {
        prefetcher.iter_mut().for_each(Prefetcher::advance);
        let link = Link::of(object);
        if link.gc_refs() == 0 {
            last.skip_next();
            unreachable.push(object);
            object.flag(Flags::TENTATIVE);
        } else {
            reachable += acquit(object, &mut returned);
            last.join(link);
            last = link;
        }
    }
    last.join(set.head());

    while let Some(object) = returned.pop_front() {
        returned.get(16).inspect(|ahead| ahead.prefetch());
        Link::of(object).unlink();
        set.push(object);
        reachable += acquit(object, &mut returned);
    }
    reachable
}

/// Records that `object` is reachable, and so all that it holds. Returns 1 for a container that
/// a program can see, and 0 for a buffer.
#[inline]
fn acquit(object: Object, returned: &mut VecDeque<Object>) -> usize {
    object.unflag(Flags::SUSPECT);
    for_each_suspect(object, |suspect| {
        if suspect.header().has(Flags::TENTATIVE) {
            suspect.unflag(CONDEMNED);
            returned.push_back(suspect);
        } else {
            Link::of(suspect).set_gc_refs(REFERENCE);
        }
    });
    usize::from(object.header().is_tracked())
}

/// Gives up the references of an unreachable `member`, and of those that only it kept, unless that
/// is done already. `release` is shown each one that leads out of the ring, in the order in which
/// CPython would drop it, which decides the order of the finalizers that follow.
#[inline]
pub(super) fn break_cycle(
    member: Object,
    stack: &mut Vec<Object>,
    mut release: impl FnMut(Object),
) {
    let open = |object: Object, stack: &mut Vec<Object>| {
        if object.header().has(Flags::TENTATIVE) {
            object.unflag(Flags::TENTATIVE);
            stack.extend(object.slots().rev().filter_map(|slot| slot.get().mortal()));
        }
    };
    open(member, stack);
    while let Some(referent) = stack.pop() {
        if is_reachable(referent) {
            release(referent);
        } else if count(referent) == REFERENCE {
            open(referent, stack);
        } else {
            set_count(referent, count(referent) - REFERENCE);
        }
    }
}

#[inline]
fn for_each_suspect(holder: Object, mut visit: impl FnMut(Object)) {
    for referent in holder.slots().filter_map(|slot| slot.get().mortal()) {
        if referent.header().has(Flags::SUSPECT) {
            visit(referent);
        }
    }
}
