//! Load generation, the comparison of modes, and its reports.
//!
//! A [`Plan`] sends one [`Workload`] to a fresh `coldfork serve` for each mode and collector, and
//! returns a [`Comparison`]. That is plain data: the table, the CSV and the page are views of it,
//! so a saved one shows all that a fresh one does. `docs/compare.md` gives the method.
//!
//! | Module | Job |
//! |---|---|
//! | `load` | The requests, the connections that send them, and the check of each answer |
//! | `measure` | Starts each server, reads its figures between bursts of load, and stops it |
//! | `comparison`, `saved` | What was measured, and its versioned JSON |
//! | `summary` | Each figure's definition, medians, the ranking, and the sentences |
//! | `view` | Terminal, CSV and HTML |
//!
//! The benchmarks against other servers are beside this crate, in `bench/harness`.
//!
//! ```
//! use coldfork_bench::{Comparison, Terminal};
//!
//! let comparison = Comparison::from_json(
//!     r#"{"version": 1, "runs": [{"mode": "immortal", "gc": "refcount", "requests": 1000,
//!         "errors": 0, "requests_per_second": 50000, "workers": [{"private_bytes": 3145728}]}]}"#,
//! )?;
//! let text = comparison.to_text(Terminal { width: 80, styled: false });
//! assert!(text.contains("Private memory per worker    3.0 MiB"));
//! # Ok::<(), coldfork_bench::OpenError>(())
//! ```

mod comparison;
mod error;
mod load;
mod measure;
mod saved;
mod summary;
mod view;

pub use comparison::Comparison;
pub use error::Error;
pub use load::{Header, Share, Workload};
pub use measure::{Outcome, Plan, Progress, Stage};
pub use saved::OpenError;
pub use view::Terminal;
