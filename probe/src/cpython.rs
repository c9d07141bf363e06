//! Reads the heap of a running CPython 3.13 to 3.15, and says whose its private pages are.
//!
//! A parent's heap is walked once, breadth first from its modules' globals, and the first global to
//! reach an object owns it. That explains the pages that its children have copied. Each child's
//! heap is then walked only from the objects that it has changed, which explains its new pages. So
//! the work follows the memory that the tree uses, and not the sum of its processes' sizes.
//!
//! The target runs on meanwhile, and any word may be wrong. What cannot be read reads as zero, an
//! address is visited once, and a walk has a budget in proportion to the resident memory.

mod account;
mod allocator;
mod collector;
mod image;
mod interpreter;
mod ledger;
mod names;
mod objects;
mod piece;
mod reading;
mod roots;
mod siblings;
mod sparse;
mod survey;
mod vacancy;
mod walk;
mod writes;

pub(crate) use self::interpreter::{Refusal, detect};
pub(crate) use self::reading::Reading;
pub use self::reading::{Owner, Python, Share};
pub(crate) use self::survey::{Subject, command, survey};
pub(crate) use self::writes::OwnPages;
