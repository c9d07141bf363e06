//! What a coldfork supervisor tells `inspect`, which needs no admin listener to hear it.

use std::fmt;
use std::fs::{self, File};
use std::io::Read;

use nix::sys::memfd::{MFdFlags, memfd_create};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// More than a supervisor ever writes.
const LARGEST: u64 = 1 << 20;

/// A fact that the supervisor keeps as JSON, in a file in memory.
pub trait Notice: Serialize + DeserializeOwned {
    /// That file's name.
    const FILE: &str;

    /// It can be read for as long as this process has the file open.
    fn post(&self) -> Option<File> {
        let file = File::from(memfd_create(Self::FILE, MFdFlags::MFD_CLOEXEC).ok()?);
        serde_json::to_writer(&file, self).ok().map(|()| file)
    }

    /// That of the supervisor `pid`. During a reload it may be either generation's.
    fn of(pid: u32) -> Option<Self> {
        let link = format!("/memfd:{} (deleted)", Self::FILE);
        let mut paths = fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten().map(|it| it.path());
        let path = paths.find(|it| fs::read_link(it).is_ok_and(|it| it.as_os_str() == &*link))?;
        serde_json::from_reader(File::open(path).ok()?.take(LARGEST)).ok()
    }
}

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

impl Notice for ForkPoint {
    const FILE: &str = "coldfork-fork-point";
}

/// To follow the words "sharing ends at".
impl fmt::Display for ForkPoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { file, line, reason, help, private_bytes } = self;
        let mebibytes = private_bytes.saturating_add(1 << 19) >> 20;
        write!(f, "{file}:{line}: {reason}. That costs each worker {mebibytes} MiB. {help}")
    }
}

/// What came of a generation's latest refork.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct LastRefork {
    /// Why it was not done, unless it was.
    pub refusal: Option<String>,
}

impl Notice for LastRefork {
    const FILE: &str = "coldfork-last-refork";
}
