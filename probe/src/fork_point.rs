//! Where a coldfork server has stopped sharing its load.

use std::fmt;
use std::fs::{self, File};
use std::io::Read;

use serde::{Deserialize, Serialize};

/// More than a supervisor ever writes.
const LARGEST: u64 = 1 << 20;

/// The place in an app's load from which each worker goes on by itself.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ForkPoint {
    /// The file that has the act.
    pub file: String,
    /// Its line.
    pub line: u32,
    /// What has to be one process's own.
    pub reason: String,
    /// How to share the rest.
    pub help: String,
    /// What the rest of the load has added to a worker's memory.
    pub private_bytes: u64,
}

impl ForkPoint {
    /// A supervisor holds a file in memory of this name, with the fork point as JSON.
    pub const FILE: &str = "coldfork-fork-point";

    /// That of the supervisor `pid`. During a reload it may be either generation's.
    pub(crate) fn of(pid: u32) -> Option<Self> {
        let link = format!("/memfd:{} (deleted)", Self::FILE);
        let mut paths = fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten().map(|it| it.path());
        let path = paths.find(|it| fs::read_link(it).is_ok_and(|it| it.as_os_str() == &*link))?;
        serde_json::from_reader(File::open(path).ok()?.take(LARGEST)).ok()
    }
}

/// To follow the words "sharing ends at".
impl fmt::Display for ForkPoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { file, line, reason, help, private_bytes } = self;
        let mebibytes = private_bytes.saturating_add(1 << 19) >> 20;
        write!(f, "{file}:{line}: {reason}. That costs each worker {mebibytes} MiB. {help}")
    }
}
