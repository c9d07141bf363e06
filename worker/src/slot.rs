//! One worker's place on the [scoreboard](crate::scoreboard).

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

use crate::{CollectorStats, Refusal};

/// How many workers can exist at once, those that start and drain included.
pub const SLOTS: usize = 4096;

/// How often a worker that is not stuck writes its heartbeat.
pub const HEARTBEAT: Duration = Duration::from_millis(200);

/// A worker that leaves connections waiting comes back for them within this time, unless it is held up.
const LATELY: Duration = Duration::from_millis(4);

/// The upper bounds, in microseconds, of the buckets that requests are counted in by duration.
pub const DURATION_BUCKETS: [u64; 11] =
    [100, 500, 1_000, 5_000, 10_000, 50_000, 100_000, 500_000, 1_000_000, 5_000_000, u64::MAX];

/// A number in shared memory.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Word(AtomicU64);

impl Word {
    /// Its value.
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub(crate) fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    /// Not atomic as a whole: only the slot's worker may add.
    pub(crate) fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }
}

/// What one worker publishes. It must hold nothing but [`Word`]s.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub struct Slot {
    heartbeat: Word,
    availability: Word,
    /// The two words that the supervisor writes while the worker runs.
    may_linger: Word,
    is_surplus: Word,
    /// Connections that are open now.
    pub connections: Word,
    /// Those of them that have left HTTP.
    pub(crate) upgraded: Word,
    /// Connections ever accepted.
    pub accepted: Word,
    /// Requests that have arrived.
    pub requests: Word,
    /// Responses by the first digit of their status, from 1xx.
    pub responses: [Word; 5],
    /// Finished requests in each of the [`DURATION_BUCKETS`].
    pub durations: [Word; DURATION_BUCKETS.len()],
    /// Their total duration, in nanoseconds.
    pub duration_total: Word,
    /// Refusals, in the order of [`Refusal::ALL`].
    pub refusals: [Word; Refusal::ALL.len()],
    /// Panics of the app.
    pub panics: Word,
    /// How many more workers the requests that wait in its app's queue would keep busy.
    pub workers_short: Word,
    /// How many requests of its siblings it holds.
    pub(crate) guests: Word,
    /// When it last looked at a listener with its app ready, in nanoseconds since boot.
    pub(crate) came_for_connection: Word,
    collector: [Word; 4],
    pub(crate) relay: RelayWords,
}

/// What the [relay](crate::relay) needs to know of a worker. An app's threads write here, so it has
/// a cache line of its own.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub(crate) struct RelayWords {
    pub(crate) pid: Word,
    /// The name of its socket, or zero if it takes no requests.
    pub(crate) name: Word,
    /// In nanoseconds since boot, or the largest number if its app has a thread to spare.
    pub(crate) behind_since: Word,
}

/// Whether a worker will come for a new connection.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Availability {
    /// It has not started, or drains, or a peer has waited for it in vain since it last ran.
    Absent,
    /// It will, but the request would wait for the app.
    Busy,
    Free,
}

impl Slot {
    /// Makes the slot ready for a worker that is about to be forked.
    pub fn reset(&self) {
        let single = [&self.accepted, &self.requests, &self.duration_total, &self.panics];
        let arrays = [&self.responses[..], &self.durations, &self.refusals, &self.collector];
        arrays.into_iter().flatten().chain(single).for_each(|word| word.set(0));
        self.vacate();
        self.beat(Duration::ZERO);
    }

    /// Takes a dead worker out of its peers' reckoning.
    pub fn vacate(&self) {
        self.show(Availability::Absent);
        let RelayWords { pid, name, behind_since } = &self.relay;
        let own = [&self.may_linger, &self.is_surplus, &self.connections, &self.upgraded];
        let load = [&self.workers_short, &self.guests, &self.came_for_connection];
        own.into_iter().chain(load).chain([pid, name, behind_since]).for_each(|word| word.set(0));
    }

    /// Set before a worker is told to drain, this makes it *linger*: it takes no new connection,
    /// but ends nothing that it has, and its app is not told. To clear it begins the drain proper.
    pub fn let_linger(&self, may_linger: bool) {
        self.may_linger.set(may_linger.into());
    }

    /// Whether the supervisor still lets it.
    pub fn may_linger(&self) -> bool {
        self.may_linger.get() != 0
    }

    /// A worker that is surplus closes each connection after its next response.
    pub fn set_surplus(&self, is_surplus: bool) {
        self.is_surplus.set(is_surplus.into());
    }

    pub(crate) fn is_surplus(&self) -> bool {
        self.is_surplus.get() != 0
    }

    /// Whether the worker has a request or an upgraded connection that a drain would wait for.
    pub fn is_occupied(&self) -> bool {
        let finished: u64 = self.durations.iter().map(Word::get).sum();
        self.requests.get() > finished || self.upgraded.get() > 0
    }

    /// How many responses there have been, and how many of them were server errors. A connection
    /// that was turned away is neither: that tells of the load, and not of the app.
    pub fn answers_and_errors(&self) -> (u64, u64) {
        let [others @ .., errors] = self.responses.each_ref().map(Word::get);
        let errors = errors.saturating_sub(self.refusals[Refusal::Connections as usize].get());
        (others.iter().sum::<u64>() + errors, errors)
    }

    /// Whether it is occupied, or has a sibling's request.
    pub fn is_in_use(&self) -> bool {
        self.is_occupied() || self.guests.get() > 0
    }

    /// Whether it would begin another request at once.
    pub fn is_free(&self) -> bool {
        if self.relay.name.get() != 0 {
            return self.relay.behind_since.get() == u64::MAX;
        }
        // A worker whose app has blocked its one thread cannot say so.
        let came = Duration::from_nanos(self.came_for_connection.get());
        self.availability() == Availability::Free
            && (!self.is_in_use() || since_boot().saturating_sub(came) < LATELY)
    }

    /// How long ago the worker last showed progress.
    pub fn silence(&self) -> Duration {
        since_boot().saturating_sub(Duration::from_nanos(self.heartbeat.get()))
    }

    /// What the worker's collector has done.
    pub fn collector_stats(&self) -> CollectorStats {
        let [collections, full_collections, total, max] = self.collector.each_ref().map(Word::get);
        CollectorStats {
            collections,
            full_collections,
            pause_total: Duration::from_nanos(total),
            pause_max: Duration::from_nanos(max),
        }
    }

    pub(crate) fn was_used(&self) -> bool {
        self.heartbeat.get() != 0
    }

    pub(crate) fn publish(&self, stats: CollectorStats) {
        let [collections, full_collections, total, max] = &self.collector;
        collections.set(stats.collections);
        full_collections.set(stats.full_collections);
        total.set(stats.pause_total.as_nanos() as u64);
        max.set(stats.pause_max.as_nanos() as u64);
    }

    pub(crate) fn availability(&self) -> Availability {
        match self.availability.get() {
            0 => Availability::Absent,
            1 => Availability::Busy,
            _ => Availability::Free,
        }
    }

    pub(crate) fn show(&self, availability: Availability) {
        self.availability.set(availability as u64);
    }

    /// Shows progress as of `lag` ago.
    pub fn beat(&self, lag: Duration) {
        // Zero marks a slot that was never used.
        self.heartbeat.set((since_boot().saturating_sub(lag).as_nanos() as u64).max(1));
    }

    pub(crate) fn count_response(&self, status: http::StatusCode) {
        self.responses[usize::from(status.as_u16() / 100).min(5) - 1].add(1);
    }

    pub(crate) fn count_duration(&self, duration: Duration) {
        let nanos = duration.as_nanos() as u64;
        let bucket = DURATION_BUCKETS.iter().take_while(|&&bound| bound < nanos / 1000).count();
        self.durations[bucket].add(1);
        self.duration_total.add(nanos);
    }

    pub(crate) fn count_refusal(&self, refusal: Refusal) {
        self.refusals[refusal as usize].add(1);
    }
}

/// A clock that every process reads alike, which `Instant` does not promise.
pub fn since_boot() -> Duration {
    clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has a monotonic clock").into()
}
