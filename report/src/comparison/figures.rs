//! Each figure of a run, defined once for the table, the CSV, the charts and the ranking.

use coldfork_compare::{Run, Worker, mean};

use crate::value::Unit;

pub(crate) struct Figure {
    /// Its column in the CSV.
    pub(crate) name: &'static str,
    pub(crate) unit: Unit,
    read: fn(&Run) -> Option<f64>,
}

impl Figure {
    pub(crate) fn of(&self, run: &Run) -> Option<f64> {
        (self.read)(run).filter(|value| value.is_finite() && *value >= 0.0)
    }
}

macro_rules! figures {
    ($($constant:ident: $name:literal, $unit:ident, $read:expr;)*) => {
        $(pub(crate) const $constant: Figure =
            Figure { name: $name, unit: Unit::$unit, read: $read };)*
        /// The CSV's columns. Scripts count on their order, so a new one goes last.
        pub(crate) const ALL: &[Figure] = &[$($constant),*];
    };
}

figures! {
    WORKERS: "workers", Count, |run| Some(run.workers.len() as f64);
    REQUESTS: "requests", Count, |run| Some(run.requests as f64);
    ERRORS: "errors", Count, |run| Some(run.errors as f64);
    RATE: "requests_per_second", Count, |run| Some(run.requests_per_second);
    P50: "p50_seconds", Seconds, |run| run.latency.p50_seconds;
    P90: "p90_seconds", Seconds, |run| run.latency.p90_seconds;
    P99: "p99_seconds", Seconds, |run| run.latency.p99_seconds;
    P999: "p999_seconds", Seconds, |run| run.latency.p999_seconds;
    SLOWEST: "max_seconds", Seconds, |run| run.latency.max_seconds;
    CPU: "cpu_seconds_per_request", Seconds, |run| {
        Some(sum(run, |w| w.cpu_seconds)? / run.requests as f64)
    };
    IPC: "instructions_per_cycle", Ratio, |run| {
        Some(mean(&run.workers, |w| w.instructions)? / mean(&run.workers, |w| w.cycles)?)
    };
    LOAD: "load_seconds", Seconds, |run| run.load_seconds;
    HEAP: "heap_bytes", Bytes, |run| Some(run.heap_bytes? as f64);
    TOTAL_PSS: "total_pss_bytes", Bytes, |run| Some(run.total_pss_bytes? as f64);
    PRIVATE: "private_bytes", Bytes, |run| mean(&run.workers, |w| w.private_bytes);
    COPIED: "copied_bytes", Bytes, |run| mean(&run.workers, |w| w.copied_bytes);
    HEAP_COPIED: "heap_copied_bytes", Bytes, |run| mean(&run.workers, |w| w.heap_copied_bytes);
    UNSHARED: "unshared_bytes", Bytes, |run| mean(&run.workers, |w| w.unshared_bytes);
    FAULTS: "page_faults", Count, |run| mean(&run.workers, |w| w.page_faults);
    COW: "cow_faults", Count, |run| mean(&run.workers, |w| w.cow_faults);
    FIRST_TOUCH: "first_touch_faults", Count, |run| mean(&run.workers, |w| w.first_touch_faults);
    LOST: "lost_fault_samples", Count, |run| mean(&run.workers, |w| w.lost_fault_samples);
    EXIT_FAULTS: "exit_faults", Count, |run| mean(&run.workers, |w| w.exit_faults);
    COLLECTIONS: "collections", Count, |run| mean(&run.workers, |w| w.collections);
    FULL: "full_collections", Count, |run| mean(&run.workers, |w| w.full_collections);
    PAUSE_TOTAL: "pause_total_seconds", Seconds, |run| {
        Some(sum(run, |w| w.pause_total_seconds)? / run.workers.len() as f64)
    };
    PAUSE_MAX: "pause_max_seconds", Seconds, |run| {
        run.workers.iter().try_fold(0.0, |longest, w| Some(w.pause_max_seconds?.max(longest)))
    };
    PEAK_PRIVATE: "peak_private_bytes", Bytes, |run| {
        let readings = run.timeline.iter().filter_map(|moment| moment.private_bytes);
        Some(PRIVATE.of(run)?.max(readings.max().unwrap_or(0) as f64))
    };
}

fn sum(run: &Run, figure: fn(&Worker) -> Option<f64>) -> Option<f64> {
    run.workers.iter().map(figure).sum()
}
