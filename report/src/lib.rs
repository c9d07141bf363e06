//! Every table, page, chart and CSV that coldfork shows.
//!
//! `coldfork-probe` and `coldfork-compare` return plain data, and each [`View`] is drawn from that
//! alone, so a [`Saved`] file shows all that a fresh measurement does.
//!
//! | Module | Job |
//! |---|---|
//! | `inspection`, `profile`, `comparison`, `checkup` | What each report says, and in what order |
//! | `document` | A report that is laid out once, for both a terminal and a page |
//! | `table`, `value` | Tables as text, markup and CSV, and the figures in their cells |
//! | `terminal`, `page` | Wrapped text; and the parts of a page, in which all text is escaped |
//! | `chart`, `colour` | Bars and lines, and the one meaning of each colour |
//! | `saved`, `budget` | Reading the JSON back, in bounded memory |
//!
//! ```
//! use coldfork_report::{Saved, Terminal, View};
//!
//! let saved = Saved::from_json(
//!     r#"{"version": 1, "runs": [{"mode": "immortal", "gc": "refcount", "requests": 1000,
//!         "errors": 0, "requests_per_second": 50000, "workers": [{"private_bytes": 3145728}]}]}"#,
//! )?;
//! let text = saved.view().to_text(Terminal::plain(80));
//! assert!(text.contains("Private memory per worker    3.0 MiB"));
//! # anyhow::Ok(())
//! ```

mod budget;
mod chart;
pub mod checkup;
mod colour;
pub mod comparison;
mod document;
mod inspection;
mod page;
pub mod profile;
mod saved;
mod table;
mod terminal;
mod value;
mod view;

pub use chart::sparkline;
pub use inspection::heaps::growth;
pub use saved::Saved;
pub use table::{Column, fitted};
pub use terminal::Terminal;
pub use value::Value;
pub use view::View;
