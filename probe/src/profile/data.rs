//! What a profile holds. This is also its saved form.

// A field without a comment is named for its figure, and `docs/profiling.md` defines it.
#![allow(missing_docs)]

use std::cmp::Reverse;
use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

/// The page faults of a process tree. `docs/profiling.md` describes its JSON.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Profile {
    /// The command line, or the process that was attached to.
    pub target: String,
    pub seconds: f64,
    pub page_bytes: u64,
    /// Records that found their ring full. The counts fall short by at most this.
    pub lost: u64,
    /// Faults that were counted without a stack, and that no other fault could lend one.
    pub stacks_lost: u64,
    /// Faults that were counted without a stack, and took the only one seen at the same place.
    pub stacks_inferred: u64,
    /// Every fault that was sampled.
    pub faults: ByKind,
    pub notes: Vec<String>,
    /// Faults by their innermost frame, with the most copies first.
    pub functions: Vec<Function>,
    /// Faults by their innermost frame that a perf map names.
    pub script_functions: Vec<Named>,
    pub mappings: Vec<Named>,
    pub processes: Vec<Process>,
    pub step_seconds: f64,
    pub timeline: Vec<ByKind>,
    pub cell_bytes: u64,
    pub cells: Vec<Cell>,
    pub frames: Vec<String>,
    pub stacks: Vec<Stack>,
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
pub struct Named {
    pub name: String,
    #[serde(flatten)]
    pub faults: ByKind,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Process {
    pub pid: u32,
    pub parent: u32,
    pub name: String,
    #[serde(flatten)]
    pub faults: ByKind,
}

/// The faults in `cell_bytes` of address space.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cell {
    /// An index into `mappings`.
    pub mapping: usize,
    pub start: u64,
    #[serde(flatten)]
    pub faults: ByKind,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stack {
    /// Indices into `frames`: the name of the process, and then from the outermost call inwards.
    pub frames: Vec<usize>,
    #[serde(flatten)]
    pub faults: ByKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Cow,
    FirstTouch,
    File,
    Reused,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::Cow, Self::FirstTouch, Self::File, Self::Reused];
}

impl ByKind {
    pub(super) fn one(kind: Kind) -> Self {
        let [copies, first_touch, file, reused] = Kind::ALL.map(|other| u64::from(other == kind));
        Self { cow: copies + reused, reused, first_touch, file }
    }

    pub fn copies(self) -> u64 {
        self.cow.saturating_sub(self.reused)
    }

    pub fn of(self, kind: Kind) -> u64 {
        match kind {
            Kind::Cow => self.copies(),
            Kind::FirstTouch => self.first_touch,
            Kind::File => self.file,
            Kind::Reused => self.reused,
        }
    }

    pub fn total(self) -> u64 {
        self.cow.saturating_add(self.first_touch).saturating_add(self.file)
    }

    /// Sorts the most copies first.
    pub(super) fn rank(self) -> impl Ord {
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
    /// Whether more than a few faults were counted without their own stack.
    pub fn lacks_stacks(&self) -> bool {
        self.stacks_lost.saturating_add(self.stacks_inferred) > self.faults.total() / 100
    }
}
