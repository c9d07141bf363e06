//! The server's counters, which outlive the workers that counted.

use coldfork_probe::FaultTally;
use coldfork_worker::Refusal;
use coldfork_worker::scoreboard::{DURATION_BUCKETS, Slot, Word};

/// The sums of workers' counters.
#[derive(Clone, Default)]
pub(crate) struct Totals {
    pub(crate) requests: u64,
    pub(crate) accepted: u64,
    pub(crate) responses: [u64; 5],
    pub(crate) durations: [u64; DURATION_BUCKETS.len()],
    pub(crate) duration_seconds: f64,
    pub(crate) refusals: [u64; Refusal::ALL.len()],
    pub(crate) panics: u64,
    pub(crate) collections: u64,
    pub(crate) full_collections: u64,
    pub(crate) pause_seconds: f64,
    /// Copy-on-write and first touch, if any worker's were sampled.
    pub(crate) faults: Option<[u64; 2]>,
}

impl Totals {
    /// `sampled` has the worker's pid, and the tally that its faults are in.
    pub(crate) fn add(&mut self, slot: &Slot, sampled: Option<(u32, &FaultTally)>) {
        let add_each = |sums: &mut [u64], words: &[Word]| {
            sums.iter_mut().zip(words).for_each(|(sum, word)| *sum += word.get());
        };
        let collector = slot.collector_stats();
        self.requests += slot.requests.get();
        self.accepted += slot.accepted.get();
        add_each(&mut self.responses, &slot.responses);
        add_each(&mut self.durations, &slot.durations);
        self.duration_seconds += slot.duration_total.get() as f64 / 1e9;
        add_each(&mut self.refusals, &slot.refusals);
        self.panics += slot.panics.get();
        self.collections += collector.collections;
        self.full_collections += collector.full_collections;
        self.pause_seconds += collector.pause_total.as_secs_f64();
        if let Some((pid, tally)) = sampled {
            let faults = tally.faults(pid);
            let [cow, first_touch] = self.faults.get_or_insert_default();
            *cow += faults.cow;
            *first_touch += faults.first_touch;
        }
    }
}
