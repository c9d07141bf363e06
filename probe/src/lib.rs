//! Perf counters, fault sampling and page accounting for any process.
//!
//! Everything here takes a pid and measures from outside: the target needs no change, is never
//! stopped, and has none of its pages unshared. `docs/measuring.md` gives each method.
//!
//! | Question | Ask |
//! |---|---|
//! | How much memory is private, and how much shared? | [`Memory`] |
//! | Which inherited pages has a child copied? | [`Inheritance`] |
//! | How many of its faults were copies, and how many first touches? | [`FaultTally`] |
//! | How much CPU time, how many switches, cycles and cache misses? | [`Counters`] |
//! | What has a whole tree copied, where, and why? | [`Inspection`] |
//! | Which code copies it? | [`Profiler`], which gives a [`Profile`] |
//! | Which of these does this machine allow? | [`checkup()`] |
//!
//! All of it is plain data. `coldfork-report` draws it, saves it and reads it back.
//!
//! ```
//! use coldfork_probe::{Counters, Memory};
//!
//! let pid = std::process::id();
//! let memory = Memory::of(pid)?;
//! assert_eq!(memory.rss, memory.shared + memory.private);
//!
//! let counts = Counters::attach(pid).read();
//! assert!(counts.page_faults > Some(0));
//! # Ok::<(), coldfork_probe::Error>(())
//! ```

mod checkup;
mod counters;
pub mod cpython;
mod error;
mod inheritance;
pub mod inspection;
mod launch;
#[cfg(test)]
mod mutation;
mod notices;
mod proc;
pub mod profile;
mod rings;
mod run_flags;
mod sys;
mod tally;
mod verdict;
mod web_server;

pub use checkup::{Finding, checkup};
pub use counters::{Counters, Counts};
pub use error::{Error, Result};
pub use inheritance::{Copies, Inheritance, PageRun, PageState};
pub use inspection::Inspection;
pub use notices::{ForkPoint, LastRefork, Notice};
pub use proc::{
    Mapping, Memory, descendants, is_running, own_mappings, page_size, runnable_threads,
};
pub use profile::{ByKind, Function, Profile, Profiler};
pub use tally::{FaultTally, Faults};
pub use verdict::{Cause, Runtime, Verdict};
pub use web_server::Serves;
