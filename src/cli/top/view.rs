//! The last few measurements of a server, as lines of text.

use std::collections::VecDeque;
use std::time::Duration;

use coldfork_master::stats::{Stats, WorkerStats};
use coldfork_probe::{printable, units};

/// How many measurements a trend shows.
const KEPT: usize = 12;
const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const UNAVAILABLE: &str = "n/a";

type Cell = fn(&View, &WorkerStats) -> String;

/// With a rank: a narrow screen loses the highest first.
const COLUMNS: [(&str, u8, Cell); 15] = [
    ("WORKER", 0, |_, w| w.worker.to_string()),
    ("GEN", 6, |_, w| w.generation.to_string()),
    ("PID", 0, |_, w| w.pid.to_string()),
    ("STATE", 2, |_, w| w.state.clone()),
    ("CONNS", 4, |_, w| units::count(w.connections)),
    ("REQUESTS", 5, |_, w| units::count(w.requests)),
    ("REQ/S", 1, |view, w| count(view.rate(|stats| Some(same(w, stats)?.requests)))),
    ("SHARED", 0, |_, w| bytes(w.shared_bytes)),
    ("PRIVATE", 0, |_, w| bytes(w.private_bytes)),
    ("COPIED", 0, |_, w| bytes(w.copied_bytes)),
    ("FAULTS", 1, |_, w| count(w.page_faults)),
    ("COW", 7, |_, w| count(w.cow_faults)),
    ("GCS", 1, |_, w| units::count(w.collections)),
    ("MAX PAUSE", 8, |_, w| seconds(w.pause_max_seconds)),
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
            bytes(workers.iter().try_fold(0, |sum: u64, worker| sum.checked_add(of(worker)?)))
        };
        vec![
            format!("coldfork {pid} {state}"),
            format!(
                "up {}, {} requests, {} a second",
                seconds(*uptime_seconds),
                units::count(*requests),
                count(self.rate(|stats| Some(stats.requests))),
            ),
            format!(
                "{} in all (PSS), {} private to workers, {} copied by them",
                bytes(*total_pss_bytes),
                sum(|worker| worker.private_bytes),
                sum(|worker| worker.copied_bytes),
            ),
        ]
    }

    fn table(&self, room: usize) -> Vec<String> {
        let column = |(title, rank, cell): (&str, u8, Cell)| {
            let mut cells = vec![title.to_owned()];
            cells.extend(self.now.workers.iter().map(|worker| cell(self, worker)));
            (rank, cells.iter().map(|cell| cell.chars().count()).max().unwrap_or(0), cells)
        };
        let mut columns = Vec::from(COLUMNS.map(column));
        for rank in (1..=u8::MAX).rev() {
            if columns.iter().map(|(_, width, _)| width + 2).sum::<usize>() - 2 > room {
                columns.retain(|column| column.0 < rank);
            }
        }
        let line = |row: usize| {
            let cells = columns.iter().map(|(_, width, cells)| format!("{:>width$}", cells[row]));
            cells.collect::<Vec<_>>().join("  ")
        };
        (0..=self.now.workers.len()).map(line).collect()
    }

    /// Per second, between the last two measurements.
    fn rate(&self, counter: impl Fn(&Stats) -> Option<u64>) -> Option<u64> {
        let before = self.earlier.back()?;
        let growth = counter(&self.now)?.checked_sub(counter(before)?)?;
        Some((growth as f64 / (self.now.uptime_seconds - before.uptime_seconds)).round() as u64)
    }

    /// Private memory over time, from zero to the worker's most.
    fn trend(&self, worker: &WorkerStats) -> String {
        let all = self.earlier.iter().chain([&self.now]);
        let sizes: Vec<_> = all.filter_map(|stats| same(worker, stats)?.private_bytes).collect();
        let most = sizes.iter().copied().max().unwrap_or(0).max(1) as f64;
        sizes.iter().map(|&size| BARS[(size as f64 / most * 7.0).round() as usize]).collect()
    }
}

fn same<'s>(worker: &WorkerStats, stats: &'s Stats) -> Option<&'s WorkerStats> {
    stats.workers.iter().find(|other| other.pid == worker.pid)
}

fn bytes(value: Option<u64>) -> String {
    value.map_or(UNAVAILABLE.into(), units::bytes)
}

fn count(value: Option<u64>) -> String {
    value.map_or(UNAVAILABLE.into(), units::count)
}

fn seconds(value: f64) -> String {
    Duration::try_from_secs_f64(value).map_or(UNAVAILABLE.into(), units::duration)
}
