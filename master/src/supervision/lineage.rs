//! Which of a generation's masters forks its workers, and how its reforks have gone.

use std::collections::BTreeMap;
use std::time::Instant;

use super::growth::{self, Growth, MAX_AUTOMATIC_REFORKS, Outcome};
use super::probation::Probation;
use crate::ReforkAfter;

/// The masters of one generation, by the number of the refork that made each. The first is zero.
#[derive(Default)]
pub(super) struct Lineage {
    /// The master that forks new workers.
    pub(super) source: u32,
    /// The promoted masters that have not exited, and whether each was told to.
    pub(super) promoted: BTreeMap<u32, bool>,
    pub(super) last_number: u32,
    /// The reforks that lie between the first master and the source.
    pub(super) depth: usize,
    /// Whether the last refork still has workers to replace.
    pub(super) is_replacing: bool,
    /// The plateau of the worker that became the source, and the first among its own workers.
    pub(super) plateaus: (Option<u64>, Option<u64>),
    /// When workers of the source have lately died.
    pub(super) deaths: Vec<Instant>,
    pub(super) probation: Probation,
    pub(super) setbacks: u32,
    pub(super) paused_until: Option<Instant>,
}

impl Lineage {
    pub(super) fn set_source(&mut self, source: u32, depth: usize, plateau: Option<u64>) {
        (self.source, self.depth, self.plateaus) = (source, depth, (plateau, None));
        self.is_replacing = source != 0;
        self.deaths.clear();
    }

    pub(super) fn is_due(&self, after: &ReforkAfter, worker: &Growth, workers: u32) -> bool {
        match after {
            ReforkAfter::Off => false,
            ReforkAfter::Requests(counts) => {
                counts.get(self.depth).is_some_and(|&count| worker.requests >= count)
            }
            ReforkAfter::Auto => {
                let (before, after) = self.plateaus;
                let last = before.zip(after).map(|(before, after)| Outcome { before, after });
                let pays = |private| growth::pays(private, workers, last);
                self.depth < MAX_AUTOMATIC_REFORKS && worker.plateau.is_some_and(pays)
            }
        }
    }
}
