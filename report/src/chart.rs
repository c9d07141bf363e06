//! Charts that any report can use.

mod bars;
pub(crate) mod lines;

pub(crate) use bars::bar;
pub use bars::sparkline;
