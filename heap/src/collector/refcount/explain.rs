//! A record of one collection's phases, for people who want to watch it.

use super::prefix::{Link, REFERENCE, Ring, count};

/// A point in `refcount`'s search for cycles.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub enum Phase {
    /// Each container's count has been copied to its `gc_refs`.
    CountsCopied,
    /// The references from inside the set have been subtracted from `gc_refs`.
    InternalSubtracted,
    /// What nothing outside the set leads to has been set apart. Only that is listed.
    Unreachable,
    /// Finalizers have run. What none of them resurrected is listed, and about to be freed.
    Garbage,
}

/// The containers at one [`Phase`], from [`Heap::explain`](crate::Heap::explain).
#[derive(Clone, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct Snapshot {
    /// What has just happened.
    pub phase: Phase,
    /// The containers, in the collector's order.
    pub objects: Vec<Tally>,
}

/// One container in a [`Snapshot`].
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct Tally {
    /// Its [`Scope::id`](crate::Scope::id).
    pub id: u64,
    /// Its reference count.
    pub count: usize,
    /// The references to it that are not yet known to come from inside the set.
    pub gc_refs: usize,
}

/// Records nothing unless it is started.
#[derive(Default)]
pub(crate) struct Log(Option<Vec<Snapshot>>);

impl Log {
    pub(crate) fn start(&mut self) {
        self.0 = Some(Vec::new());
    }

    pub(crate) fn finish(&mut self) -> Vec<Snapshot> {
        self.0.take().unwrap_or_default()
    }

    pub(super) fn record(&mut self, phase: Phase, ring: &Ring) {
        let Some(snapshots) = &mut self.0 else { return };
        let counting = matches!(phase, Phase::CountsCopied | Phase::InternalSubtracted);
        let objects =
            ring.iter().filter(|object| object.header().is_tracked()).map(|object| Tally {
                id: object.address() as u64,
                count: count(object) / REFERENCE,
                gc_refs: if counting { Link::of(object).gc_refs() / REFERENCE } else { 0 },
            });
        snapshots.push(Snapshot { phase, objects: objects.collect() });
    }
}
