//! The figures of one process.

// A field without a comment is named for its figure, and `docs/profiling.md` defines it.
#![allow(missing_docs)]

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use crate::Runtime;
use crate::cpython::Python;
use crate::run_flags::RunFlags;
use crate::web_server::Surroundings;

/// Sizes are in bytes. `None` could not be measured.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Process {
    pub pid: u32,
    pub parent: u32,
    pub name: String,
    pub rss_bytes: Option<u64>,
    pub pss_bytes: Option<u64>,
    pub swap_bytes: Option<u64>,
    pub page_table_bytes: Option<u64>,
    #[serde(flatten)]
    pub pages: Pages,
    /// The least part of its copied pages that the parent wrote, and it did not.
    #[serde(default)]
    pub left_by_parent_bytes: Option<u64>,
    pub mappings: Vec<Mapping>,
    #[serde(default)]
    pub runtime: Runtime,
    /// `None` unless it is a CPython whose heap could be read.
    #[serde(default)]
    pub python: Option<Python>,
    /// The words of its command.
    #[serde(skip)]
    pub(super) arguments: Vec<String>,
    #[serde(skip)]
    pub(super) run_flags: Option<RunFlags>,
    #[serde(skip)]
    pub(super) surroundings: Surroundings,
    /// Whether it was started anew and yet has one, as a web server's worker does.
    #[serde(skip)]
    pub(super) has_parents_socket: bool,
}

impl Process {
    /// Copied and new together.
    pub(super) fn own_bytes(&self) -> u64 {
        sum([self.pages.copied_bytes, self.pages.new_bytes]).unwrap_or(0)
    }
}

/// All the mappings of a process that have one name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mapping {
    pub name: String,
    #[serde(flatten)]
    pub pages: Pages,
}

/// Resident pages, in bytes, by what became of them.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Pages {
    pub shared_bytes: Option<u64>,
    pub private_bytes: Option<u64>,
    /// Private pages at addresses where the parent has one too.
    pub copied_bytes: Option<u64>,
    /// Private anonymous pages where it has none.
    pub new_bytes: Option<u64>,
    /// Pages that it still shares, with its siblings, though the parent now has its own.
    pub parent_copied_bytes: Option<u64>,
    /// The copied pages, by how they differ from the parent's.
    pub unchanged_bytes: Option<u64>,
    pub few_words_bytes: Option<u64>,
    pub rewritten_bytes: Option<u64>,
}

/// Adds up what is known.
impl AddAssign for Pages {
    fn add_assign(&mut self, other: Self) {
        let add = |total: &mut Option<u64>, part| *total = sum([*total, part]);
        add(&mut self.shared_bytes, other.shared_bytes);
        add(&mut self.private_bytes, other.private_bytes);
        add(&mut self.copied_bytes, other.copied_bytes);
        add(&mut self.new_bytes, other.new_bytes);
        add(&mut self.parent_copied_bytes, other.parent_copied_bytes);
        add(&mut self.unchanged_bytes, other.unchanged_bytes);
        add(&mut self.few_words_bytes, other.few_words_bytes);
        add(&mut self.rewritten_bytes, other.rewritten_bytes);
    }
}

/// Adds up the parts that are known, if any is.
pub fn sum(parts: impl IntoIterator<Item = Option<u64>>) -> Option<u64> {
    parts.into_iter().flatten().reduce(u64::saturating_add)
}
