//! What `GET /stats` on the admin listener answers. `None` is `null`: the machine does not count
//! it, or does not let the supervisor see it.

use std::ops::Range;

pub use coldfork_probe::ForkPoint;
use serde::{Deserialize, Serialize};

/// The version of this format. Fields may be added within a version.
pub const VERSION: u32 = 1;

/// A server, at one moment.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, tag = "kind", rename = "stats")]
#[non_exhaustive]
pub struct Stats {
    /// [`VERSION`].
    pub version: u32,
    /// The supervisor's.
    pub pid: u32,
    /// Whether a new connection would be served.
    pub ready: bool,
    /// The mode of the generation that serves; `None` for a program that has no modes.
    pub mode: Option<String>,
    /// Since the supervisor started.
    pub uptime_seconds: f64,
    /// Requests since then, those of workers that have left included.
    pub requests: u64,
    /// The memory of the whole tree, with each shared page counted once.
    pub total_pss_bytes: Option<u64>,
    /// Why something is unavailable, and how to allow it.
    pub notes: Vec<String>,
    /// `None` without `--max-workers`.
    pub demand: Option<DemandStats>,
    /// Whether a refork has begun, and has not yet replaced every worker.
    pub reforking: bool,
    /// Reforks that have, since the supervisor started.
    pub reforks: u64,
    /// Workers that were chosen for one, and did not become masters.
    pub refork_refusals: u64,
    /// Times that a first master took over from a promoted one.
    pub refork_fallbacks: u64,
    /// What the latest refork saved.
    pub last_refork: Option<ReforkStats>,
    /// Where the generation that serves stopped sharing its load; `None` if it shares all of it.
    pub fork_point: Option<ForkPoint>,
    /// More than one during a reload, and after a refork.
    pub masters: Vec<MasterStats>,
    /// By generation, then by number.
    pub workers: Vec<WorkerStats>,
}

/// Workers on demand.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct DemandStats {
    /// `--workers`, as TTIN and TTOU have changed it.
    pub least_workers: u32,
    /// `--max-workers`, unless that is less.
    pub most_workers: u32,
    /// Workers forked for requests that waited, since the supervisor started.
    pub added: u64,
    /// Those of them that were let go for being idle.
    pub let_go: u64,
    /// While requests wait and get no new worker, the reason: `max_workers`, `memory` or `cpus`.
    pub limited_by: Option<String>,
}

/// One refork.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ReforkStats {
    /// That of the master that it made.
    pub generation: u32,
    /// Its number in that generation, from one.
    pub refork: u32,
    /// The private memory of the worker that was chosen.
    pub private_before_bytes: Option<u64>,
    /// That of a new worker: as the refork ended, and later when it had stopped growing.
    pub private_after_bytes: Option<u64>,
}

/// One master.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct MasterStats {
    /// From one.
    pub generation: u32,
    /// Zero if it loaded the app, or else the number of the refork that promoted it.
    pub refork: u32,
    /// Its process.
    pub pid: u32,
    /// What it did with its heap before it forked.
    pub mode: Option<String>,
    /// How long the app took to load, or to be frozen again; `None` while it does.
    pub load_seconds: Option<f64>,
    /// The mappings that hold the app's objects.
    pub heap_pages: Vec<Range<u64>>,
    /// Resident memory.
    pub rss_bytes: Option<u64>,
    /// Resident memory, with each page divided among those that share it.
    pub pss_bytes: Option<u64>,
    /// Resident memory that no other process maps.
    pub private_bytes: Option<u64>,
}

/// One worker, since its fork.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct WorkerStats {
    /// From zero.
    pub worker: u32,
    /// Its master's.
    pub generation: u32,
    /// Its master's.
    pub refork: u32,
    /// The process that forked it, unless that has died.
    pub master_pid: Option<u32>,
    /// Its process.
    pub pid: u32,
    /// `starting`, `serving`, `recycling`, `draining`, `promoting` or `stopping`.
    pub state: String,
    /// From the master's call of `fork` to its return in the worker.
    pub fork_seconds: f64,
    /// Requests that have arrived.
    pub requests: u64,
    /// Connections that are open.
    pub connections: u64,
    /// Collections of any generation.
    pub collections: u64,
    /// Those of them that included the oldest.
    pub full_collections: u64,
    /// The time spent in collections.
    pub pause_total_seconds: f64,
    /// The longest of them.
    pub pause_max_seconds: f64,
    /// Faults of every kind.
    pub page_faults: Option<u64>,
    /// Writes to a page that was present but protected.
    pub cow_faults: Option<u64>,
    /// Faults on a page that was absent.
    pub first_touch_faults: Option<u64>,
    /// Samples that its generation's buffers had no room for.
    pub lost_fault_samples: Option<u64>,
    /// Voluntary and not.
    pub context_switches: Option<u64>,
    /// In user mode and in the kernel.
    pub cpu_seconds: Option<f64>,
    /// CPU cycles.
    pub cycles: Option<u64>,
    /// Instructions retired.
    pub instructions: Option<u64>,
    /// Misses in the last-level cache.
    pub cache_misses: Option<u64>,
    /// Resident memory.
    pub rss_bytes: Option<u64>,
    /// Resident memory, with each page divided among those that share it.
    pub pss_bytes: Option<u64>,
    /// Resident memory that another process maps too.
    pub shared_bytes: Option<u64>,
    /// Resident memory that no other process maps.
    pub private_bytes: Option<u64>,
    /// Inherited pages of which it has its own copy.
    pub copied_bytes: Option<u64>,
    /// The part of those that is heap.
    pub heap_copied_bytes: Option<u64>,
    /// Inherited pages that it has copied or dropped.
    pub unshared_bytes: Option<u64>,
}
