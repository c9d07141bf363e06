//! What a profile holds. This is also its saved form.

// A field without a comment is named for its figure, and `docs/profiling.md` defines it.
#![allow(missing_docs)]

use std::cmp::Reverse;
use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use crate::verdict::{Cause, Runtime, Verdict};

/// The page faults of a process tree. `docs/profiling.md` describes its JSON.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Profile {
    /// A file from before there were verdicts has none.
    pub verdict: Option<Verdict>,
    #[serde(default)]
    pub runtime: Runtime,
    /// The private memory that was gained after a fork, by where it came from, with the most first.
    #[serde(default)]
    pub growth: Vec<Origin>,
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
pub struct ByKind {
    /// Writes to a private page that was shared with another process or with a file.
    pub cow: u64,
    /// The part of `cow` that copied nothing, because every other sharer was seen to have gone, or
    /// the page had been copied already.
    #[serde(default)]
    pub reused: u64,
    /// First uses of private anonymous memory.
    pub first_touch: u64,
    /// Accesses that had to map a page of a file.
    pub file: u64,
    /// Accesses to shared memory, such as a database's buffers. They cost no private memory.
    #[serde(default)]
    pub shared: u64,
    /// Reads of a page that was present, on a processor that cannot mark it as accessed itself.
    #[serde(default)]
    pub access_flag: u64,
}

/// The private memory that one function brought about for one cause.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Origin {
    /// The innermost script function, or else the innermost function that is the program's own.
    pub name: String,
    pub cause: Cause,
    /// In all processes together.
    pub bytes: u64,
}

/// The faults that one function took itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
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

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Process {
    pub pid: u32,
    pub parent: u32,
    pub name: String,
    /// What it copied from pages that it shared through a fork.
    #[serde(default)]
    pub copied_bytes: u64,
    /// What it first touched after it was forked, or after the profiler attached.
    #[serde(default)]
    pub new_bytes: u64,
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
    pub frames: Box<[usize]>,
    #[serde(flatten)]
    pub faults: ByKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Cow,
    FirstTouch,
    File,
    Reused,
    Shared,
    AccessFlag,
}

impl Kind {
    pub const ALL: [Self; 6] =
        [Self::Cow, Self::FirstTouch, Self::File, Self::Reused, Self::Shared, Self::AccessFlag];
}

impl ByKind {
    pub(super) fn one(kind: Kind) -> Self {
        let [copies, first_touch, file, reused, shared, access_flag] =
            Kind::ALL.map(|other| u64::from(other == kind));
        Self { cow: copies + reused, reused, first_touch, file, shared, access_flag }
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
            Kind::Shared => self.shared,
            Kind::AccessFlag => self.access_flag,
        }
    }

    pub fn total(self) -> u64 {
        let others = [self.first_touch, self.file, self.shared, self.access_flag];
        others.into_iter().fold(self.cow, u64::saturating_add)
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
        self.shared = self.shared.saturating_add(other.shared);
        self.access_flag = self.access_flag.saturating_add(other.access_flag);
    }
}

impl Profile {
    /// Whether more than a few faults were counted without their own stack.
    pub fn lacks_stacks(&self) -> bool {
        self.stacks_lost.saturating_add(self.stacks_inferred) > self.faults.total() / 100
    }
}
