//! The views of a comparison, one file each.

mod csv;
mod html;
mod table;
mod terminal;

pub use self::terminal::Terminal;
