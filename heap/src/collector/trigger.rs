//! When a tracing collector runs its next full collection.

use crate::options::Options;

/// A size, which follows what each collection leaves.
pub(super) struct Trigger {
    at: usize,
    floor: usize,
    growth: f64,
    max_growth: f64,
}

impl Trigger {
    /// Starts at `floor`, and never goes below it. `growth` is the collector's default factor.
    pub(super) fn new(options: &Options, floor: usize, growth: f64) -> Self {
        let growth = options.growth_factor.unwrap_or(growth);
        Self { at: floor, floor, growth, max_growth: f64::INFINITY }
    }

    /// Limits the factor by which one collection can raise the trigger, so that a passing peak
    /// does not decide the size of the heap.
    pub(super) fn damped(self, max_growth: f64) -> Self {
        Self { max_growth, ..self }
    }

    pub(super) fn at(&self) -> usize {
        self.at
    }

    #[inline]
    pub(super) fn is_reached(&self, size: usize) -> bool {
        size >= self.at
    }

    pub(super) fn reset(&mut self, live: usize) {
        let wanted = (live as f64 * self.growth).min(self.at as f64 * self.max_growth);
        self.at = self.floor.max(wanted as usize);
    }
}
