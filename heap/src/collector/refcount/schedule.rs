//! When to look for cycles, and in which generation.

use crate::header::Header;
use crate::options::Thresholds;
use crate::stats::Generation::{self, Middle, Old, Young};

#[derive(Default)]
pub(crate) struct Schedule {
    pub(crate) thresholds: Thresholds,
    /// Containers allocated minus those freed, then collections of each younger generation.
    pub(crate) counts: [usize; 3],
    /// Containers that survived the last full collection, and those promoted to join them since.
    long_lived: usize,
    promoted: usize,
}

impl Schedule {
    pub(super) fn new(thresholds: Thresholds) -> Self {
        Self { thresholds, ..Self::default() }
    }

    pub(super) fn is_automatic(&self) -> bool {
        self.thresholds.0[0] != 0
    }

    #[inline]
    pub(super) fn due(&self) -> Option<Generation> {
        let passed =
            |generation| self.counts[generation as usize] > self.thresholds.0[generation as usize];
        if !passed(Young) || !self.is_automatic() {
            None
        // Waiting for the old generation to grow by a quarter keeps the total work linear.
        } else if passed(Old) && self.promoted >= self.long_lived / 4 {
            Some(Old)
        } else if passed(Middle) {
            Some(Middle)
        } else {
            Some(Young)
        }
    }

    #[inline]
    pub(super) fn freed(&mut self, header: Header) {
        self.counts[0] = self.counts[0].saturating_sub(usize::from(header.is_tracked()));
    }

    pub(super) fn collected(&mut self, generation: Generation, survivors: usize) {
        self.counts[..=generation as usize].fill(0);
        if let Some(older) = self.counts.get_mut(generation as usize + 1) {
            *older += 1;
        }
        match generation {
            Young => {}
            Middle => self.promoted += survivors,
            Old => (self.long_lived, self.promoted) = (survivors, 0),
        }
    }

    /// Starts again with empty generations. CPython keeps `long_lived` here, so its workers put
    /// off their first full collection until they have promoted a quarter of the frozen heap.
    pub(super) fn frozen(&mut self) {
        *self = Self::new(self.thresholds);
    }
}
