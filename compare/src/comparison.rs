//! What a comparison measured. This is also its saved form, and every view is drawn from it alone.
//!
//! `None` is a figure that the machine did not give. Within a version, fields are only added, and
//! each added field has a default.

// Each field is named for its figure and its unit, and `docs/compare.md` defines them.
#![allow(missing_docs)]

use coldfork_probe::Verdict;
use serde::{Deserialize, Serialize};

/// Every run of one `coldfork compare`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Comparison {
    /// `coldfork-report` draws it from the runs. A file from before there were verdicts has none.
    pub verdict: Option<Verdict>,
    /// What was served.
    #[serde(default)]
    pub subject: String,
    /// What was requested.
    #[serde(default)]
    pub workload: String,
    #[serde(default)]
    pub machine: String,
    /// Limits of the machine or the build, and what the servers warned about.
    #[serde(default)]
    pub notes: Vec<String>,
    /// Those that were asked for, and that the server could only run as another.
    #[serde(default)]
    pub unavailable_modes: Vec<String>,
    pub runs: Vec<Run>,
}

impl Comparison {
    /// Whether no run finished.
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// How many requests, in all runs, failed or got a wrong answer.
    pub fn errors(&self) -> u64 {
        self.runs.iter().fold(0, |sum, run| sum.saturating_add(run.errors))
    }

    pub(crate) fn note(&mut self, note: String) {
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }
}

/// One server's life, from its start to its exit.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Run {
    pub mode: String,
    pub gc: String,
    pub requests: u64,
    pub errors: u64,
    pub first_error: Option<String>,
    pub requests_per_second: f64,
    #[serde(default)]
    pub latency: Latency,
    pub load_seconds: Option<f64>,
    /// The master's resident heap pages, if the app says where its heap is.
    pub heap_bytes: Option<u64>,
    pub master_rss_bytes: Option<u64>,
    /// Of the supervisor, the master and the workers, after the last request.
    pub total_pss_bytes: Option<u64>,
    pub workers: Vec<Worker>,
    #[serde(default)]
    pub timeline: Vec<Moment>,
    pub page_map: Option<PageMap>,
    /// Present under `--profile`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub profile: Option<Copiers>,
}

/// From sending a request to the last byte of its response.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Latency {
    pub p50_seconds: Option<f64>,
    pub p90_seconds: Option<f64>,
    pub p99_seconds: Option<f64>,
    pub p999_seconds: Option<f64>,
    pub max_seconds: Option<f64>,
}

/// A worker since its fork. A field that the admin listener's `/stats` has keeps its name.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Worker {
    pub pid: Option<u32>,
    pub requests: Option<u64>,
    pub fork_seconds: Option<f64>,
    pub rss_bytes: Option<u64>,
    pub pss_bytes: Option<u64>,
    pub private_bytes: Option<u64>,
    pub copied_bytes: Option<u64>,
    pub heap_copied_bytes: Option<u64>,
    pub unshared_bytes: Option<u64>,
    pub page_table_bytes: Option<u64>,
    pub page_faults: Option<u64>,
    pub cow_faults: Option<u64>,
    pub first_touch_faults: Option<u64>,
    pub lost_fault_samples: Option<u64>,
    /// Taken after it stopped serving, and in none of the other counts.
    pub exit_faults: Option<u64>,
    pub collections: Option<u64>,
    pub full_collections: Option<u64>,
    pub pause_total_seconds: Option<f64>,
    pub pause_max_seconds: Option<f64>,
    pub cpu_seconds: Option<f64>,
    pub context_switches: Option<u64>,
    pub cycles: Option<u64>,
    pub instructions: Option<u64>,
    pub cache_misses: Option<u64>,
}

/// The mean worker, part of the way through a run.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Moment {
    pub requests: u64,
    /// Under load so far.
    pub seconds: f64,
    pub private_bytes: Option<u64>,
    pub copied_bytes: Option<u64>,
    pub page_faults: Option<u64>,
}

/// What became of the master's resident heap pages in one worker, in address order.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PageMap {
    pub page_bytes: u64,
    pub pages: u64,
    /// The last cell may have fewer.
    pub pages_per_cell: u64,
    /// For each cell, how many of its pages the worker has its own copy of.
    pub copied: Vec<u64>,
    /// For each cell, how many of its pages the worker has given back, as a moving collector does.
    pub dropped: Vec<u64>,
}

/// The functions that took the most copy-on-write faults, in all workers together.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Copiers {
    pub lost: u64,
    /// In every function, listed or not.
    pub cow: u64,
    pub functions: Vec<Copier>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Copier {
    pub name: String,
    pub cow: u64,
}

/// The mean of a figure over `workers`, if every one of them has it.
pub fn mean(workers: &[Worker], figure: impl Fn(&Worker) -> Option<u64>) -> Option<f64> {
    let sum: Option<f64> = workers.iter().map(|worker| Some(figure(worker)? as f64)).sum();
    sum.filter(|_| !workers.is_empty()).map(|sum| sum / workers.len() as f64)
}
