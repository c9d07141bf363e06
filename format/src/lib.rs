//! Sizes, times and other people's text, as they are read and shown.
//!
//! This is the part of `coldfork-report` that a server needs too, for its flags, its log and its
//! live page. It is a crate of its own so that a server does not depend on the reports.

pub mod doubts;
mod printable;
pub mod units;

pub use printable::printable;

/// The stylesheet that every page starts from, in light and dark. It names each colour.
pub const STYLE: &str = include_str!("style.css");
