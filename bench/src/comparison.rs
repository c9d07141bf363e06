//! What a comparison measured. This is also its saved form, and every view is drawn from it alone.
//!
//! `None` is a figure that the machine did not give. Within a version, fields are only added, and
//! each added field has a default.

use serde::{Deserialize, Serialize};

/// The version of the saved form.
pub(crate) const VERSION: u32 = 1;

/// Every run of one `coldfork compare`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "comparison")]
pub struct Comparison {
    pub(crate) version: u32,
    /// What was served.
    #[serde(default)]
    pub(crate) subject: String,
    /// What was requested.
    #[serde(default)]
    pub(crate) workload: String,
    #[serde(default)]
    pub(crate) machine: String,
    /// Limits of the machine or the build, and what the servers warned about.
    #[serde(default)]
    pub(crate) notes: Vec<String>,
    pub(crate) runs: Vec<Run>,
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
pub(crate) struct Run {
    pub(crate) mode: String,
    pub(crate) gc: String,
    pub(crate) requests: u64,
    pub(crate) errors: u64,
    pub(crate) first_error: Option<String>,
    pub(crate) requests_per_second: f64,
    #[serde(default)]
    pub(crate) latency: Latency,
    pub(crate) load_seconds: Option<f64>,
    /// The master's resident heap pages, if the app says where its heap is.
    pub(crate) heap_bytes: Option<u64>,
    pub(crate) master_rss_bytes: Option<u64>,
    /// Of the supervisor, the master and the workers, after the last request.
    pub(crate) total_pss_bytes: Option<u64>,
    pub(crate) workers: Vec<Worker>,
    #[serde(default)]
    pub(crate) timeline: Vec<Moment>,
    pub(crate) page_map: Option<PageMap>,
    /// Present under `--profile`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) profile: Option<Copiers>,
}

/// From sending a request to the last byte of its response.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Latency {
    pub(crate) p50_seconds: Option<f64>,
    pub(crate) p90_seconds: Option<f64>,
    pub(crate) p99_seconds: Option<f64>,
    pub(crate) p999_seconds: Option<f64>,
    pub(crate) max_seconds: Option<f64>,
}

/// A worker since its fork. A field that the admin listener's `/stats` has keeps its name.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Worker {
    pub(crate) pid: Option<u32>,
    pub(crate) requests: Option<u64>,
    pub(crate) fork_seconds: Option<f64>,
    pub(crate) rss_bytes: Option<u64>,
    pub(crate) pss_bytes: Option<u64>,
    pub(crate) private_bytes: Option<u64>,
    pub(crate) copied_bytes: Option<u64>,
    pub(crate) heap_copied_bytes: Option<u64>,
    pub(crate) unshared_bytes: Option<u64>,
    pub(crate) page_table_bytes: Option<u64>,
    pub(crate) page_faults: Option<u64>,
    pub(crate) cow_faults: Option<u64>,
    pub(crate) first_touch_faults: Option<u64>,
    pub(crate) lost_fault_samples: Option<u64>,
    /// Taken after it stopped serving, and in none of the other counts.
    pub(crate) exit_faults: Option<u64>,
    pub(crate) collections: Option<u64>,
    pub(crate) full_collections: Option<u64>,
    pub(crate) pause_total_seconds: Option<f64>,
    pub(crate) pause_max_seconds: Option<f64>,
    pub(crate) cpu_seconds: Option<f64>,
    pub(crate) context_switches: Option<u64>,
    pub(crate) cycles: Option<u64>,
    pub(crate) instructions: Option<u64>,
    pub(crate) cache_misses: Option<u64>,
}

/// The mean worker, part of the way through a run.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Moment {
    pub(crate) requests: u64,
    /// Under load so far.
    pub(crate) seconds: f64,
    pub(crate) private_bytes: Option<u64>,
    pub(crate) copied_bytes: Option<u64>,
    pub(crate) page_faults: Option<u64>,
}

/// What became of the master's resident heap pages in one worker, in address order.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct PageMap {
    pub(crate) page_bytes: u64,
    pub(crate) pages: u64,
    /// The last cell may have fewer.
    pub(crate) pages_per_cell: u64,
    /// For each cell, how many of its pages the worker has its own copy of.
    pub(crate) copied: Vec<u64>,
    /// For each cell, how many of its pages the worker has given back, as a moving collector does.
    pub(crate) dropped: Vec<u64>,
}

/// The functions that took the most copy-on-write faults, in all workers together.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Copiers {
    pub(crate) lost: u64,
    /// In every function, listed or not.
    pub(crate) cow: u64,
    pub(crate) functions: Vec<Copier>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Copier {
    pub(crate) name: String,
    pub(crate) cow: u64,
}

/// The mean of a figure over `workers`, if every one of them has it.
pub(crate) fn mean(workers: &[Worker], figure: impl Fn(&Worker) -> Option<u64>) -> Option<f64> {
    let sum: Option<f64> = workers.iter().map(|worker| Some(figure(worker)? as f64)).sum();
    sum.filter(|_| !workers.is_empty()).map(|sum| sum / workers.len() as f64)
}
