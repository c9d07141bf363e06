//! `/metrics`, in Prometheus's text format. Every label is a number or a constant, so nothing
//! needs escaping. What is unavailable is left out.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use coldfork_worker::Refusal;
use coldfork_worker::scoreboard::DURATION_BUCKETS;

use super::measure::measure;
use crate::roster::{Roster, SharedRoster};
use crate::stats::{DemandStats, Stats, WorkerStats};
use crate::supervision::{Shortage, State};
use crate::totals::Totals;

pub(super) fn render(roster: &SharedRoster) -> String {
    let (stats, totals, roster) = measure(roster);
    let mut page = Page::default();
    page.server(&stats, &roster);
    stats.demand.iter().for_each(|demand| page.demand(demand));
    page.reforks(&stats);
    page.requests(&totals);
    page.heap(&totals);
    page.workers(&stats);
    page.0
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn server(&mut self, stats: &Stats, roster: &Roster) {
        self.single("ready", "1 while a new connection would be served.", u8::from(stats.ready));
        self.single("uptime_seconds", "The supervisor's age.", stats.uptime_seconds);
        self.single("generation", "The generation that serves.", roster.current.unwrap_or(0));
        let mode = stats.mode.iter().map(|mode| (mode, 1));
        self.by("mode", "1 for the mode of the generation that serves.", "mode", mode);
        let loads = [("ready", roster.loads), ("failed", roster.failed_loads)];
        self.by("loads_total", "Generations started, by how that ended.", "outcome", loads);
        let exits = ["expected", "unexpected"].into_iter().zip(roster.exits);
        self.by("worker_exits_total", "Workers that have left.", "kind", exits);
        self.single(
            "log_lines_lost_total",
            "Lines that a log could not take.",
            roster.lost_log_lines,
        );

        let all = [
            State::Starting,
            State::Serving,
            State::Spent,
            State::Draining,
            State::Promoting,
            State::Dying,
        ];
        let states = all.map(State::name).map(|name| {
            (name, roster.workers.values().filter(|worker| worker.state.name() == name).count())
        });
        self.by("workers", "Workers in each state.", "state", states);
        if let Some(bytes) = stats.total_pss_bytes {
            self.single(
                "total_pss_bytes",
                "Memory of the whole tree, shared pages counted once.",
                bytes,
            );
        }
    }

    fn demand(&mut self, demand: &DemandStats) {
        let bounds = [("least", demand.least_workers), ("most", demand.most_workers)];
        self.by("demand_workers", "The range of workers on demand.", "bound", bounds);
        let changes = [("added", demand.added), ("let_go", demand.let_go)];
        self.by("demand_changes_total", "Workers that demand has changed.", "change", changes);
        let limits = Shortage::ALL.map(Shortage::name);
        let limits =
            limits.map(|name| (name, u8::from(demand.limited_by.as_deref() == Some(name))));
        self.by("demand_limited", "1 while requests wait and get no new worker.", "by", limits);
    }

    fn reforks(&mut self, stats: &Stats) {
        let outcomes = [("done", stats.reforks), ("refused", stats.refork_refusals)];
        self.by("reforks_total", "Reforks begun, by how that ended.", "outcome", outcomes);
        let help = "Times that a first master took over from a promoted one.";
        self.single("refork_fallbacks_total", help, stats.refork_fallbacks);
        let sizes = (stats.last_refork.iter())
            .flat_map(|it| [("before", it.private_before_bytes), ("after", it.private_after_bytes)])
            .filter_map(|(when, bytes)| Some((when, bytes?)));
        let help = "A worker's private memory around the latest refork.";
        self.by("refork_private_bytes", help, "when", sizes);
    }

    fn requests(&mut self, totals: &Totals) {
        self.single("connections_total", "Connections accepted.", totals.accepted);
        self.single("requests_total", "Requests received.", totals.requests);
        let responses = ["1xx", "2xx", "3xx", "4xx", "5xx"].into_iter().zip(totals.responses);
        self.by("responses_total", "Responses by class of status.", "status", responses);
        let refusals = Refusal::ALL.map(Refusal::name).into_iter().zip(totals.refusals);
        self.by("refusals_total", "Limits met and timeouts passed.", "reason", refusals);
        self.single("panics_total", "Panics of the app.", totals.panics);

        let name = "request_duration_seconds";
        self.head(name, "From a request's head to the end of its response.", "histogram");
        let mut count = 0;
        for (bound, in_bucket) in DURATION_BUCKETS.into_iter().zip(totals.durations) {
            count += in_bucket;
            let bound =
                if bound == u64::MAX { "+Inf".into() } else { (bound as f64 / 1e6).to_string() };
            self.line(format_args!("{name}_bucket{{le=\"{bound}\"}}"), count);
        }
        self.line(format_args!("{name}_sum"), totals.duration_seconds);
        self.line(format_args!("{name}_count"), count);
    }

    fn heap(&mut self, totals: &Totals) {
        self.single("collections_total", "Collections in workers.", totals.collections);
        self.single(
            "full_collections_total",
            "Those of the oldest objects.",
            totals.full_collections,
        );
        self.single("pause_seconds_total", "Time spent collecting.", totals.pause_seconds);
        let faults = ["cow", "first_touch"].into_iter().zip(totals.faults.into_iter().flatten());
        self.by("page_faults_total", "Sampled page faults of workers.", "kind", faults);
    }

    /// Labelled by number, not by pid, so that recycling makes no new series.
    fn workers(&mut self, stats: &Stats) {
        type Gauge = (&'static str, &'static str, fn(&WorkerStats) -> Option<u64>);
        const GAUGES: [Gauge; 6] = [
            ("worker_connections", "Open connections.", |w| Some(w.connections)),
            ("worker_private_bytes", "Memory that no other process maps.", |w| w.private_bytes),
            ("worker_shared_bytes", "Memory that another process maps too.", |w| w.shared_bytes),
            ("worker_copied_bytes", "Inherited memory that was copied.", |w| w.copied_bytes),
            ("worker_heap_copied_bytes", "The part of that which is heap.", |w| {
                w.heap_copied_bytes
            }),
            ("worker_unshared_bytes", "Inherited memory, copied or dropped.", |w| w.unshared_bytes),
        ];
        let mut workers = Vec::from_iter(&stats.workers);
        // Of two with one number, the one that serves comes last, and so stays.
        workers.sort_by_key(|worker| worker.state == State::Serving.name());
        let workers: BTreeMap<_, _> =
            workers.into_iter().map(|worker| (worker.worker, worker)).collect();
        for (name, help, value) in GAUGES {
            let values =
                workers.iter().filter_map(|(number, worker)| Some((number, value(worker)?)));
            self.by(name, help, "worker", values);
        }
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.head(name, help, kind(name));
        self.line(name, value);
    }

    fn by<K: Display, V: Display>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (K, V)>,
    ) {
        for (index, (key, value)) in values.into_iter().enumerate() {
            if index == 0 {
                self.head(name, help, kind(name));
            }
            self.line(format_args!("{name}{{{label}=\"{key}\"}}"), value);
        }
    }

    fn head(&mut self, name: &str, help: &str, kind: &str) {
        let _ = writeln!(self.0, "# HELP coldfork_{name} {help}\n# TYPE coldfork_{name} {kind}");
    }

    fn line(&mut self, series: impl Display, value: impl Display) {
        let _ = writeln!(self.0, "coldfork_{series} {value}");
    }
}

fn kind(name: &str) -> &'static str {
    if name.ends_with("_total") { "counter" } else { "gauge" }
}
