//! The table of modes, before it is laid out for a terminal or a page.

use super::figures::*;
use super::variant::Variant;
use crate::value::UNAVAILABLE;

pub(super) const STATISTICS: &str = "Figures per worker are means over the workers. The longest \
    pause is the maximum in any of them.";

/// A label and its cells. A label that starts with spaces belongs to the row above.
pub(super) struct Row {
    pub(super) label: String,
    /// How the figure is taken over the workers or the requests of a run.
    pub(super) statistic: &'static str,
    pub(super) cells: Vec<String>,
}

impl Row {
    pub(super) fn new(label: &str, cells: impl IntoIterator<Item = String>) -> Self {
        Self { label: label.into(), statistic: "", cells: cells.into_iter().collect() }
    }
}

/// A header, then the figures, with a column for each of `modes`.
pub(super) fn of_modes(modes: &[&Variant]) -> Vec<Row> {
    let row = |label, figure: Figure, statistic| Row {
        statistic,
        ..Row::new(label, modes.iter().map(|mode| mode.show(&figure)))
    };
    let mean = |label, figure| row(label, figure, "mean of workers");
    let moved = modes.iter().any(|mode| mode.dropped_much());
    let counted = modes.iter().any(|mode| mode.median(&IPC).is_some());
    let has_heap = modes.iter().any(|mode| mode.median(&HEAP_COPIED).is_some());
    let repeated = modes.iter().any(|mode| mode.runs.len() > 1);
    let spread = |mode: &&Variant| {
        let half_range = mode.values(&RATE).map(|rates| (rates[rates.len() - 1] - rates[0]) / 2.0);
        let share = half_range.zip(mode.median(&RATE)).map(|(half, median)| half / median);
        share.map_or(UNAVAILABLE.into(), |share| format!("±{:.0}%", share * 100.0))
    };
    [
        Some(Row::new("", modes.iter().map(|mode| mode.mode.into()))),
        Some(mean("Private memory per worker", PRIVATE)),
        Some(mean("  copied from the master", COPIED)),
        has_heap.then(|| mean("  copied from its heap", HEAP_COPIED)),
        moved.then(|| mean("Inherited, no longer shared", UNSHARED)),
        Some(row("Whole server (total PSS)", TOTAL_PSS, "total")),
        Some(mean("Page faults per worker", FAULTS)),
        Some(mean("  copy-on-write", COW)),
        Some(mean("  first touch", FIRST_TOUCH)),
        Some(mean("  more at exit", EXIT_FAULTS)),
        Some(mean("Collections per worker", COLLECTIONS)),
        Some(mean("  full", FULL)),
        Some(mean("  time paused", PAUSE_TOTAL)),
        Some(row("  longest pause", PAUSE_MAX, "maximum of any worker")),
        Some(row("Requests per second", RATE, "total")),
        repeated.then(|| Row::new("  spread", modes.iter().map(spread))),
        Some(row("  p50 latency", P50, "percentile of requests")),
        Some(row("  p99 latency", P99, "percentile of requests")),
        Some(row("  CPU time for each", CPU, "mean of requests")),
        counted.then(|| row("  instructions per cycle", IPC, "total")),
    ]
    .into_iter()
    .flatten()
    .collect()
}
