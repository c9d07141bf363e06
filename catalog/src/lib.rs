//! The demo service: a catalog of linked JSON records, all of them in the managed heap.
//!
//! Its answers are those of `bench/catalog/catalog.py`, byte for byte. What touches the heap is
//! compiled once for each collector, and the rest only once.
//!
//! | Module | Job |
//! |---|---|
//! | `options`, `source` | The flags: which collector, and which records |
//! | `generator`, `reader` | Records made up, or parsed from a file as people have it |
//! | `load`, `unlinked`, `records` | Their objects in the heap |
//! | `store` | The loaded heap, and what each mode does to it |
//! | `app`, `route` | From a request to a question for the store |
//! | `walk`, `prefetch`, `render`, `json` | Following links, and writing the answer |
//!
//! ```
//! use clap::Parser;
//!
//! #[derive(Parser)]
//! struct Flags {
//!     #[command(flatten)]
//!     source: coldfork_catalog::Source,
//! }
//!
//! let Flags { source } = Flags::parse_from(["demo", "--records", "2"]);
//! assert_eq!(source.ids()?, ["item-0", "item-1"]);
//! # anyhow::Ok(())
//! ```

mod app;
mod generator;
mod json;
mod load;
mod options;
mod prefetch;
mod reader;
mod records;
mod render;
mod route;
mod source;
mod store;
mod unlinked;
mod walk;

pub use app::serve;
pub use options::{Options, Tuning};
pub use reader::to_utf8;
pub use source::Source;
