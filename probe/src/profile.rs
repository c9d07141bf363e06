//! Every page fault of a process tree, with its kind, its address and its call stack.
//!
//! A fault passes through these, in order:
//!
//! | Module | Job |
//! |---|---|
//! | `profiler` | opens the perf events, and starts the two threads |
//! | `record` | what the kernel is asked to write, and how to read it |
//! | `reader` | empties the rings, and puts their records in order of time |
//! | `replay` | follows the tree's forks, execs and mappings, and classes each fault; `aarch64` tells reads from writes |
//! | `unwind` | walks a copy of the stack, with the tables of each `binary` |
//! | `teardown` | finds where an interpreter begins to exit, after which nothing counts as growth |
//! | `totals` | counts by stack, mapping, time and address |
//! | `naming` | names the code at the end, from `symbols` and each `perf_map`, or the `package` to install |
//! | `cause` | says why a stack made pages private, from its names and the `pattern` of its addresses |
//! | `conclusion` | gives the verdict, whose cure may name late `imports` |
//! | `data` | the result |

mod aarch64;
mod address_space;
mod binary;
mod cause;
mod conclusion;
mod data;
mod imports;
mod interner;
mod naming;
mod package;
mod pattern;
mod perf_map;
mod profiler;
mod reader;
mod record;
mod replay;
mod subject;
mod symbols;
mod teardown;
mod totals;
mod tree;
mod unwind;

pub use data::{ByKind, Cell, Function, Kind, Named, Origin, Process, Profile, Stack};
pub use naming::TRUNCATED;
pub use profiler::Profiler;
