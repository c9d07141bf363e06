//! What collections report.

use std::time::Duration;

/// How much of the heap a collection covers: that generation, and the younger ones.
///
/// A collector with fewer than three rounds up. For `incminimark`, `Middle` is a minor collection
/// followed by one step of the major one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub enum Generation {
    /// Generation 0, or the nursery.
    Young,
    /// Generation 1, or `hybrid`'s semispaces.
    Middle,
    /// Generation 2: everything that is not frozen.
    Old,
}

impl Generation {
    /// All three, youngest first.
    pub const ALL: [Self; 3] = [Self::Young, Self::Middle, Self::Old];
}

/// What one collection did.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct Collection {
    /// The oldest generation collected. The step that ends an incremental collection says `Old`.
    pub generation: Generation,
    /// Containers found in dead cycles. A tracing collector does not count what it frees.
    pub unreachable: Option<usize>,
    /// By how much the heap shrank.
    pub freed_bytes: usize,
    /// Bytes of slots that were searched for pointers.
    pub scanned_bytes: usize,
    /// How long the program was stopped, finalizers included.
    pub pause: Duration,
}

/// What a callback given to [`Heap::on_collection`](crate::Heap::on_collection) is told.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub enum Event {
    /// A collection of this generation is about to run.
    Start(Generation),
    /// It has ended.
    Stop(Collection),
}

/// Totals since the heap was made, or since [`Heap::after_fork`](crate::Heap::after_fork).
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// Collections of any generation.
    pub collections: u64,
    /// Those that covered the whole heap.
    pub full_collections: u64,
    /// The sum of their pauses.
    pub pause_total: Duration,
    /// The longest pause.
    pub pause_max: Duration,
    /// Totals by the oldest generation collected, youngest first.
    pub generations: [GenerationStats; 3],
}

/// Totals for the collections of one generation.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct GenerationStats {
    /// How many ran.
    pub collections: u64,
    /// The sum of [`Collection::unreachable`], once any collection has counted.
    pub unreachable: Option<u64>,
    /// The sum of [`Collection::freed_bytes`].
    pub freed_bytes: u64,
}

impl Stats {
    pub(crate) fn record(&mut self, collection: &Collection) {
        self.collections += 1;
        self.full_collections += u64::from(collection.generation == Generation::Old);
        self.pause_total += collection.pause;
        self.pause_max = self.pause_max.max(collection.pause);

        let totals = &mut self.generations[collection.generation as usize];
        totals.collections += 1;
        totals.freed_bytes += collection.freed_bytes as u64;
        if let Some(found) = collection.unreachable {
            *totals.unreachable.get_or_insert(0) += found as u64;
        }
    }
}
