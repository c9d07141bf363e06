//! Every page fault of a process tree, with its kind, its address and its call stack.
//!
//! A fault passes through these, in order:
//!
//! | Module | Job |
//! |---|---|
//! | `profiler` | opens the perf events, and starts the two threads |
//! | `record` | what the kernel is asked to write, and how to read it |
//! | `reader` | empties the rings, and puts their records in order of time |
//! | `replay` | follows the tree's forks, execs and mappings, and classes each fault |
//! | `unwind` | walks a copy of the stack, with the tables of each `binary` |
//! | `totals` | counts by stack, mapping, time and address |
//! | `naming` | names the code at the end, from `symbols` and each `perf_map` |
//! | `view` | the table, the page, the flame graph and folded stacks |

mod address_space;
mod binary;
mod naming;
mod perf_map;
mod profiler;
mod reader;
mod record;
mod replay;
mod symbols;
mod totals;
mod tree;
mod unwind;
mod view;

use std::cmp::Reverse;
use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

pub use profiler::Profiler;

use crate::saved;

/// The page faults of a process tree. `docs/profiling.md` describes its JSON.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Profile {
    /// The command line, or the process that was attached to.
    target: String,
    seconds: f64,
    page_bytes: u64,
    /// Records that found their ring full. The counts fall short by at most this.
    pub lost: u64,
    /// Faults that were counted without a stack, and that no other fault could lend one.
    stacks_lost: u64,
    /// Faults that were counted without a stack, and took the only one seen at the same place.
    stacks_inferred: u64,
    /// Every fault that was sampled.
    pub faults: ByKind,
    notes: Vec<String>,
    /// Faults by their innermost frame, with the most copies first.
    pub functions: Vec<Function>,
    /// Faults by their innermost frame that a perf map names.
    script_functions: Vec<Named>,
    mappings: Vec<Named>,
    processes: Vec<Process>,
    step_seconds: f64,
    timeline: Vec<ByKind>,
    cell_bytes: u64,
    cells: Vec<Cell>,
    frames: Vec<String>,
    stacks: Vec<Stack>,
}

/// Page faults, by what the kernel had to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ByKind {
    /// Writes to a private page that was shared with another process or with a file.
    pub cow: u64,
    /// The part of `cow` that copied nothing, because every other sharer was seen to have gone, or
    /// the page had been copied already.
    #[serde(default)]
    pub reused: u64,
    /// First uses of anonymous memory.
    pub first_touch: u64,
    /// Accesses that had to map a page of a file.
    pub file: u64,
}

/// The faults that one function took itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Function {
    /// Demangled, and without a compiler's suffixes.
    pub name: String,
    /// The name of the file that holds it. Generated code has none.
    pub binary: Option<String>,
    /// Its faults.
    #[serde(flatten)]
    pub faults: ByKind,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Named {
    name: String,
    #[serde(flatten)]
    faults: ByKind,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Process {
    pid: u32,
    parent: u32,
    name: String,
    #[serde(flatten)]
    faults: ByKind,
}

/// The faults in `cell_bytes` of address space.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Cell {
    /// An index into `mappings`.
    mapping: usize,
    start: u64,
    #[serde(flatten)]
    faults: ByKind,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Stack {
    /// Indices into `frames`: the name of the process, and then from the outermost call inwards.
    frames: Vec<usize>,
    #[serde(flatten)]
    faults: ByKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Cow,
    FirstTouch,
    File,
    Reused,
}

impl Kind {
    const ALL: [Self; 4] = [Self::Cow, Self::FirstTouch, Self::File, Self::Reused];

    fn name(self) -> &'static str {
        match self {
            Self::Cow => "copy-on-write",
            Self::FirstTouch => "first touch",
            Self::File => "file",
            Self::Reused => "reused",
        }
    }
}

impl ByKind {
    fn one(kind: Kind) -> Self {
        let [copies, first_touch, file, reused] = Kind::ALL.map(|other| u64::from(other == kind));
        Self { cow: copies + reused, reused, first_touch, file }
    }

    fn copies(self) -> u64 {
        self.cow.saturating_sub(self.reused)
    }

    fn of(self, kind: Kind) -> u64 {
        match kind {
            Kind::Cow => self.copies(),
            Kind::FirstTouch => self.first_touch,
            Kind::File => self.file,
            Kind::Reused => self.reused,
        }
    }

    fn total(self) -> u64 {
        self.cow.saturating_add(self.first_touch).saturating_add(self.file)
    }

    /// Sorts the most copies first.
    fn rank(self) -> impl Ord {
        Reverse((self.copies(), self.total()))
    }
}

impl AddAssign for ByKind {
    fn add_assign(&mut self, other: Self) {
        self.cow = self.cow.saturating_add(other.cow);
        self.reused = self.reused.saturating_add(other.reused);
        self.first_touch = self.first_touch.saturating_add(other.first_touch);
        self.file = self.file.saturating_add(other.file);
    }
}

impl Profile {
    pub(crate) const KIND: &str = "profile";

    /// The whole profile, which [`Saved`](crate::Saved) reads back.
    pub fn to_json(&self) -> String {
        saved::to_json(Self::KIND, self)
    }

    /// Whether more than a few faults were counted without their own stack.
    fn lacks_stacks(&self) -> bool {
        self.stacks_lost.saturating_add(self.stacks_inferred) > self.faults.total() / 100
    }

    /// What the views rely on, and a file may not keep to.
    pub(crate) fn check(&self) -> Result<(), &'static str> {
        let mut frames = self.stacks.iter().flat_map(|stack| &stack.frames);
        if frames.any(|&frame| frame >= self.frames.len()) {
            Err("a stack names a frame that is not listed")
        } else if self.cells.iter().any(|cell| cell.mapping >= self.mappings.len()) {
            Err("a cell names a mapping that is not listed")
        } else if ![self.seconds, self.step_seconds].iter().all(|time| (0.0..1e10).contains(time)) {
            Err("a time is out of range")
        } else {
            Ok(())
        }
    }
}
