//! What a process tree shares, what it has copied, and why.

// A field without a comment is named for its figure, and `docs/profiling.md` defines it.
#![allow(missing_docs)]

mod advice;
mod census;

use std::collections::BTreeMap;
use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use self::census::{Census, Space};
use crate::proc::{self, Memory, Stat};
use crate::{Error, Result, sys};

/// The memory of a process tree at one moment. `docs/profiling.md` describes its JSON.
///
/// ```
/// let inspection = coldfork_probe::Inspection::of(std::process::id())?;
/// assert!(inspection.private_bytes() > Some(0));
/// # Ok::<(), coldfork_probe::Error>(())
/// ```
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Inspection {
    /// Each parent before its children.
    pub processes: Vec<Process>,
    /// What could not be measured, and what would allow it.
    pub notes: Vec<String>,
}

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
    pub mappings: Vec<Mapping>,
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

/// Why a figure is missing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Gap {
    Closed,
    Borrowed,
    ParentGone,
    ParentClosed,
    ContentsClosed,
}

impl Inspection {
    /// Measures `pid` and every process under it. Those that exit meanwhile are left out.
    pub fn of(pid: u32) -> Result<Self> {
        let mut gaps = BTreeMap::<Gap, Vec<u32>>::new();
        let (mut processes, mut last_parent) = (Vec::new(), None);
        for member in proc::descendants(pid)? {
            // We are under the shell that started us, and are not what it was asked about.
            if member == std::process::id() && member != pid {
                continue;
            }
            match Process::measure(member, &mut last_parent) {
                Ok((process, gap)) => {
                    processes.push(process);
                    gap.into_iter().for_each(|gap| gaps.entry(gap).or_default().push(member));
                }
                Err(Error::Gone(_)) if member != pid => {}
                Err(error) => return Err(error),
            }
        }
        Ok(Self { processes, notes: gaps.iter().map(|(gap, pids)| gap.note(pids)).collect() })
    }

    /// What the figures suggest, in sentences.
    pub fn advice(&self) -> Vec<String> {
        advice::on(self)
    }

    /// The private memory of the whole tree, as far as it could be measured.
    pub fn private_bytes(&self) -> Option<u64> {
        self.total().private_bytes
    }

    /// The pages of the whole tree.
    pub fn total(&self) -> Pages {
        let mut total = Pages::default();
        self.processes.iter().for_each(|process| total += process.pages);
        total
    }
}

impl Process {
    /// Siblings come one after another, so `last_parent` saves reading their parent again.
    fn measure(pid: u32, last_parent: &mut Option<Space>) -> Result<(Self, Option<Gap>)> {
        let stat = Stat::of(pid)?;
        let known = Self { pid, parent: stat.parent, name: stat.name.clone(), ..Self::default() };
        // Every page would be counted twice, and each private one would pass for a copy.
        if stat.forked && !stat.hides_layout() && sys::have_one_address_space(pid, stat.parent) {
            return Ok((known, Some(Gap::Borrowed)));
        }
        let (memory, space) = match Memory::of(pid).and_then(|it| Ok((it, Space::open(pid)?))) {
            Err(Error::ProcessDenied(_)) => {
                let status = proc::read(pid, "status").unwrap_or_default();
                let [rss_bytes, swap_bytes, page_table_bytes] =
                    ["VmRSS", "VmSwap", "VmPTE"].map(|key| proc::field(&status, key));
                let process = Self { rss_bytes, swap_bytes, page_table_bytes, ..known };
                return Ok((process, Some(Gap::Closed)));
            }
            opened => opened?,
        };
        let census = match stat.forked.then(|| parent_of(&stat, last_parent)).transpose() {
            Ok(parent) => Census::take(&space, parent),
            Err(gap) => Ok(Census::of_sizes(&space, gap)),
        };
        let Census { by_name, gap } = match census {
            Err(Error::Gone(gone)) if gone != pid => Census::of_sizes(&space, Gap::ParentGone),
            census => census?,
        };
        let mut pages = Pages::default();
        by_name.values().for_each(|&mapping| pages += mapping);
        let mut mappings: Vec<_> =
            by_name.into_iter().map(|(name, pages)| Mapping { name, pages }).collect();
        mappings.retain(|it| sum([it.pages.shared_bytes, it.pages.private_bytes]) > Some(0));
        let process = Self {
            rss_bytes: sum([pages.shared_bytes, pages.private_bytes]),
            pss_bytes: Some(memory.pss),
            swap_bytes: Some(memory.swap),
            page_table_bytes: Some(memory.page_tables),
            pages,
            mappings,
            ..known
        };
        Ok((process, gap))
    }
}

/// The address space from which `child` was forked, if its parent still has it.
fn parent_of<'s>(child: &Stat, last: &'s mut Option<Space>) -> std::result::Result<&'s Space, Gap> {
    let parent = Stat::of(child.parent).map_err(|_| Gap::ParentGone)?;
    // Whoever adopted an orphan has another layout, and so has a parent that called exec.
    let is_hidden = parent.hides_layout() || child.hides_layout();
    if parent.layout != child.layout && !(is_hidden && parent.name == child.name) {
        return Err(Gap::ParentGone);
    }
    let space = match last.take().filter(|space| space.pid == child.parent) {
        Some(space) => space,
        None => Space::open(child.parent)
            .map_err(|error| if error.is_gone() { Gap::ParentGone } else { Gap::ParentClosed })?,
    };
    Ok(last.insert(space))
}

impl Gap {
    fn note(self, pids: &[u32]) -> String {
        const LISTED: usize = 6;
        let mut who = pids.iter().take(LISTED).map(u32::to_string).collect::<Vec<_>>().join(", ");
        if pids.len() > LISTED {
            who += &format!(" and {} more", pids.len() - LISTED);
        }
        match self {
            Self::Closed => format!(
                "Only the RSS of {who} is open to this user. For the rest, run the command with `sudo`."
            ),
            Self::Borrowed => format!(
                "The memory of {who} is its parent's own, as after vfork, and is counted there."
            ),
            Self::ParentGone => format!(
                "The parent that forked {who} has gone, so there is nothing to compare with."
            ),
            Self::ParentClosed => format!(
                "The parent of {who} is closed to this user. To compare with it, run the command with `sudo`."
            ),
            Self::ContentsClosed => format!(
                "This user may not read the pages of {who}, so their copies are not explained. \
                 Run the command with `sudo`, or first `sudo sysctl kernel.yama.ptrace_scope=0`."
            ),
        }
    }
}
