//! The last few measurements of a server, as lines of text.

use std::collections::VecDeque;

use coldfork_format::{printable, units};
use coldfork_master::stats::{Stats, WorkerStats};
use coldfork_report::{Column, Value, fitted, sparkline};

/// How many measurements a trend shows.
const KEPT: usize = 12;

type Cell = fn(&View, &WorkerStats) -> Value;

/// With a rank: a narrow screen loses the highest first.
const COLUMNS: [(&str, u8, Cell); 16] = [
    ("WORKER", 0, |_, w| Value::Id(w.worker)),
    ("GEN", 6, |_, w| Value::Id(w.generation)),
    ("REFORK", 9, |_, w| Value::Id(w.refork)),
    ("PID", 0, |_, w| Value::Id(w.pid)),
    ("STATE", 2, |_, w| Value::Text(w.state.clone())),
    ("CONNS", 4, |_, w| Value::Count(Some(w.connections))),
    ("REQUESTS", 5, |_, w| Value::Count(Some(w.requests))),
    ("REQ/S", 1, |view, w| Value::Count(view.rate(|stats| Some(same(w, stats)?.requests)))),
    ("SHARED", 0, |_, w| Value::Bytes(w.shared_bytes)),
    ("PRIVATE", 0, |_, w| Value::Bytes(w.private_bytes)),
    ("COPIED", 0, |_, w| Value::Bytes(w.copied_bytes)),
    ("FAULTS", 1, |_, w| Value::Count(w.page_faults)),
    ("COW", 7, |_, w| Value::Count(w.cow_faults)),
    ("GCS", 1, |_, w| Value::Count(Some(w.collections))),
    ("MAX PAUSE", 8, |_, w| Value::Seconds(Some(w.pause_max_seconds))),
    ("TREND", 3, View::trend),
];

pub(super) struct View {
    now: Stats,
    /// Oldest first.
    earlier: VecDeque<Stats>,
    is_stale: bool,
}

impl View {
    pub(super) fn new(now: Stats) -> Self {
        Self { now, earlier: VecDeque::new(), is_stale: false }
    }

    pub(super) fn add(&mut self, measured: anyhow::Result<Stats>) {
        self.is_stale = measured.is_err();
        let Ok(stats) = measured else { return };
        if stats.pid != self.now.pid || stats.uptime_seconds <= self.now.uptime_seconds {
            return *self = Self::new(stats);
        }
        self.earlier.push_back(std::mem::replace(&mut self.now, stats));
        if self.earlier.len() == KEPT {
            self.earlier.pop_front();
        }
    }

    pub(super) fn lines(&self, columns: usize, rows: usize) -> Vec<String> {
        let mut lines = self.summary();
        lines.extend(self.demand());
        lines.extend(self.reforks());
        lines.extend(self.now.notes.iter().cloned());
        lines.push(String::new());
        lines.extend(self.table(columns));
        if lines.len() > rows {
            let hidden = lines.drain(rows.saturating_sub(1)..).count();
            lines.push(format!("and {hidden} more, which `coldfork top --once` prints"));
        }
        let fit = |line: &String| printable(line.trim_end()).chars().take(columns).collect();
        lines.iter().map(fit).collect()
    }

    fn summary(&self) -> Vec<String> {
        let Stats { pid, ready, uptime_seconds, requests, total_pss_bytes, workers, .. } =
            &self.now;
        let state = match (self.is_stale, ready) {
            (true, _) => "does not answer; these are its last figures",
            (false, true) => "is ready",
            (false, false) => "is not ready",
        };
        let sum = |of: fn(&WorkerStats) -> Option<u64>| {
            Value::Bytes(
                workers.iter().try_fold(0, |sum: u64, worker| sum.checked_add(of(worker)?)),
            )
        };
        let mode = self.now.mode.as_ref().map(|mode| format!(", in {mode} mode,"));
        vec![
            format!("coldfork {pid}{} {state}", mode.unwrap_or_default()),
            format!(
                "up {}, {} requests, {} a second",
                Value::Seconds(Some(*uptime_seconds)),
                units::count(*requests),
                Value::Count(self.rate(|stats| Some(stats.requests))),
            ),
            format!(
                "{} in all (PSS), {} private to workers, {} copied by them",
                Value::Bytes(*total_pss_bytes),
                sum(|worker| worker.private_bytes),
                sum(|worker| worker.copied_bytes),
            ),
        ]
    }

    fn demand(&self) -> Option<String> {
        let demand = self.now.demand.as_ref()?;
        let limit = demand.limited_by.as_deref().map(|limit| match limit {
            "max_workers" => ", limited by --max-workers".into(),
            "cpus" => ", limited by the CPUs".into(),
            other => format!(", limited by {other}"),
        });
        Some(format!(
            "{} of {} to {}{}; {} added on demand, {} let go",
            units::counted(self.now.workers.len() as u64, "worker"),
            demand.least_workers,
            demand.most_workers,
            limit.unwrap_or_default(),
            units::count(demand.added),
            units::count(demand.let_go),
        ))
    }

    /// `None` for a server that has never tried one.
    fn reforks(&self) -> Option<String> {
        let Stats { reforking, reforks, refork_refusals, refork_fallbacks, last_refork, .. } =
            &self.now;
        let others = [
            (*refork_refusals > 0).then(|| units::counted(*refork_refusals, "refusal")),
            (*refork_fallbacks > 0).then(|| units::counted(*refork_fallbacks, "fallback")),
            reforking.then(|| "one under way".into()),
            last_refork.as_ref().map(|last| {
                let [before, after] = [last.private_before_bytes, last.private_after_bytes];
                format!("private from {} to {}", Value::Bytes(before), Value::Bytes(after))
            }),
        ];
        let done = units::counted(*reforks, "refork");
        let parts = Vec::from_iter([done].into_iter().chain(others.into_iter().flatten()));
        (*reforks > 0 || parts.len() > 1).then(|| parts.join(", "))
    }

    fn table(&self, room: usize) -> Vec<String> {
        let column = |(title, rank, cell): (_, _, Cell)| {
            let cells = self.now.workers.iter().map(|worker| cell(self, worker));
            Column { title, rank, cells: cells.collect() }
        };
        let has_reforked = self.now.workers.iter().any(|worker| worker.refork != 0);
        let wanted = COLUMNS.into_iter().filter(|&(title, ..)| has_reforked || title != "REFORK");
        fitted(wanted.map(column).collect(), room)
    }

    /// Per second, between the last two measurements.
    fn rate(&self, counter: impl Fn(&Stats) -> Option<u64>) -> Option<u64> {
        let before = self.earlier.back()?;
        let growth = counter(&self.now)?.checked_sub(counter(before)?)?;
        Some((growth as f64 / (self.now.uptime_seconds - before.uptime_seconds)).round() as u64)
    }

    /// Private memory over time, from zero to the worker's most.
    fn trend(&self, worker: &WorkerStats) -> Value {
        let all = self.earlier.iter().chain([&self.now]);
        let sizes: Vec<_> = all.filter_map(|stats| same(worker, stats)?.private_bytes).collect();
        Value::Text(sparkline(&sizes))
    }
}

fn same<'s>(worker: &WorkerStats, stats: &'s Stats) -> Option<&'s WorkerStats> {
    stats.workers.iter().find(|other| other.pid == worker.pid)
}
