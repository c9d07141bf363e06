//! Load generation, and the comparison of modes and collectors that `coldfork compare` runs.
//!
//! A [`Plan`] sends one [`Workload`] to a fresh `coldfork serve` for each mode and collector, and
//! returns a [`Comparison`]. That is plain data, which `coldfork-report` draws and saves.
//! `docs/compare.md` gives the method.
//!
//! | Module | Job |
//! |---|---|
//! | `plan` | What to run |
//! | `load` | The requests, the connections that send them, and the check of each answer |
//! | `measure` | Starts each server, reads its figures between bursts of load, and stops it |
//! | `comparison` | What was measured |
//!
//! The rest of `bench/` is the benchmarks beside other servers, which do not ship.
//!
//! ```
//! let workload = coldfork_compare::Workload::paths(&["/login/".to_owned()], 1000)?;
//! assert!(workload.to_string().contains("/login/"));
//! # anyhow::Ok(())
//! ```

mod comparison;
mod load;
mod measure;
mod plan;

pub use comparison::{Comparison, Copier, Copiers, Latency, Moment, PageMap, Run, Worker, mean};
pub use load::{Header, Share, Workload};
pub use measure::Outcome;
pub use plan::{Plan, Progress, REFORKED, Stage};
