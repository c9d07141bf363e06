//! From runs to what every view says about them.

use std::hash::Hash;

use coldfork_compare::{Comparison, Run};
use indexmap::IndexMap;

use super::figures::{self, Figure};

/// A difference that an allocator's slack could explain.
pub(crate) const SLACK_BYTES: f64 = (512 << 10) as f64;

/// Whether one size is above another by more than the next run could change.
pub(crate) fn is_clearly_more(bytes: f64, other: f64) -> bool {
    bytes >= other * 1.1 + SLACK_BYTES
}

/// The runs of one mode under one collector.
#[derive(Clone)]
pub(crate) struct Variant<'a> {
    pub(crate) mode: &'a str,
    pub(crate) gc: &'a str,
    /// Never empty.
    pub(crate) runs: Vec<&'a Run>,
}

impl<'a> Variant<'a> {
    /// The figure in each run, from the lowest, if every run has it.
    pub(crate) fn values(&self, figure: &Figure) -> Option<Vec<f64>> {
        let mut values: Vec<_> =
            self.runs.iter().map(|run| figure.of(run)).collect::<Option<_>>()?;
        values.sort_by(f64::total_cmp);
        Some(values)
    }

    pub(crate) fn median(&self, figure: &Figure) -> Option<f64> {
        let values = self.values(figure)?;
        Some(values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]))
    }

    /// The median, with its unit.
    pub(crate) fn show(&self, figure: &Figure) -> String {
        figure.unit.show(self.median(figure))
    }

    /// Whether workers gave back enough inherited pages, as a moving collector does, that their
    /// copies alone would mislead.
    pub(crate) fn dropped_much(&self) -> bool {
        let sizes = self.median(&figures::UNSHARED).zip(self.median(&figures::COPIED));
        sizes.is_some_and(|(unshared, copied)| unshared > 1.25 * copied + SLACK_BYTES)
    }

    pub(crate) fn counts_references(&self) -> bool {
        matches!(self.gc, "refcount" | "cpython")
    }

    /// Whether this is `enabled`, and some worker had not yet met the full collection that is that
    /// mode's whole cost.
    pub(crate) fn awaits_full(&self) -> bool {
        let mut workers = self.runs.iter().flat_map(|run| &run.workers);
        self.mode == "enabled" && workers.any(|worker| worker.full_collections == Some(0))
    }

    /// The run to draw: the median one by private memory.
    pub(crate) fn typical(&self) -> &'a Run {
        let mut runs = self.runs.clone();
        runs.sort_by_key(|run| figures::PRIVATE.of(run).map(|bytes| bytes as u64));
        runs[runs.len() / 2]
    }
}

/// In the order in which they ran.
pub(crate) fn variants(comparison: &Comparison) -> Vec<Variant<'_>> {
    group(&comparison.runs, |run| (run.mode.as_str(), run.gc.as_str()))
        .into_iter()
        .map(|((mode, gc), runs)| Variant { mode, gc, runs })
        .collect()
}

/// Groups `items` by `key`, and keeps the order in which each key first appears.
pub(crate) fn group<T, K: Copy + Eq + Hash>(
    items: impl IntoIterator<Item = T>,
    key: impl Fn(&T) -> K,
) -> IndexMap<K, Vec<T>> {
    let mut groups = IndexMap::<K, Vec<T>>::new();
    items.into_iter().for_each(|item| groups.entry(key(&item)).or_default().push(item));
    groups
}

/// Whether there are collectors to rank, rather than modes alone to compare.
pub(crate) fn has_several_collectors(variants: &[Variant]) -> bool {
    variants.iter().any(|variant| variant.gc != variants[0].gc)
}
