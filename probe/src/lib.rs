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
//! | Which of these does this machine allow? | [`Checkup`] |
//!
//! [`Saved`] reads an inspection or a profile back.
//! [`units`] and [`html`] hold what every view of these figures shares.
//!
//! ```
//! use coldfork_probe::{Counters, Memory, units};
//!
//! let pid = std::process::id();
//! let memory = Memory::of(pid)?;
//! assert_eq!(memory.rss, memory.shared + memory.private);
//! println!("{} private", units::bytes(memory.private));
//!
//! let counts = Counters::attach(pid).read();
//! assert!(counts.page_faults > Some(0));
//! # Ok::<(), coldfork_probe::Error>(())
//! ```

mod checkup;
mod counters;
mod document;
mod error;
pub mod html;
mod inheritance;
mod inspection;
#[cfg(test)]
mod mutation;
mod proc;
mod profile;
mod rings;
mod saved;
mod sys;
mod tally;
mod text;
pub mod units;
mod verdict;

pub use checkup::Checkup;
pub use counters::{Counters, Counts};
pub use error::{Error, Result};
pub use inheritance::{Copies, Inheritance, PageRun, PageState};
pub use inspection::Inspection;
pub use proc::{Memory, descendants, is_running, page_size};
pub use profile::{ByKind, Function, Profile, Profiler};
pub use saved::Saved;
pub use tally::{FaultTally, Faults};
pub use text::printable;
pub use verdict::{Cause, Runtime, Verdict};
