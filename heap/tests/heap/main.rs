//! The heap's tests. All go through the public API, and most run once for each collector.

#[macro_use]
mod matrix;

mod collectors;
mod conformance;
mod cpython;
mod forking;
mod limits;
mod mischief;
mod model;
mod process;
mod refcount;
mod values;
