//! What a process tree shares, what it has copied, and why.

mod census;
mod diagnosis;
mod gap;
mod process;
mod server;
mod workers;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use self::census::{Census, Parent};
use self::gap::Gap;
pub use self::process::{Mapping, Pages, Process, sum};
use self::server::Server;
pub use self::workers::Leader;
use self::workers::Workers;
use crate::cpython::{self, OwnPages, Reading, Refusal, Subject};
use crate::proc::{self, Memory, Space, Stat, page_size};
use crate::run_flags::RunFlags;
use crate::web_server::{self, Serves, Surroundings};
use crate::{Cause, Error, ForkPoint, Result, Runtime, Verdict, sys};

/// The memory of a process tree at one moment. `docs/profiling.md` describes its JSON.
///
/// ```
/// let inspection = coldfork_probe::Inspection::of(std::process::id(), |_| true)?;
/// assert!(inspection.private_bytes() > Some(0));
/// # Ok::<(), coldfork_probe::Error>(())
/// ```
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Inspection {
    /// The first release saved none.
    #[serde(default)]
    verdict: Option<Verdict>,
    /// Where sharing ends, if this is a coldfork server whose load has such a place.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fork_point: Option<ForkPoint>,
    /// Why its latest refork was not done, if it was not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refork_refusal: Option<String>,
    /// Each parent before its children.
    pub processes: Vec<Process>,
    /// What could not be measured, and what would allow it.
    pub notes: Vec<String>,
}

/// One process, before its heap is read.
struct Measured {
    process: Process,
    gap: Option<Gap>,
    heap: Option<Subject>,
}

impl Inspection {
    /// Measures `pid` and every process under it. Those that exit meanwhile are left out.
    /// The cure is a `coldfork serve` only if that `serves` the program's arguments.
    pub fn of(pid: u32, serves: Serves) -> Result<Self> {
        let mut gaps = BTreeMap::<Gap, Vec<u32>>::new();
        let (mut processes, mut heaps, mut last_parent) = (Vec::new(), Vec::new(), None);
        for member in proc::descendants(pid)? {
            // We are under the shell that started us, and are not what it was asked about.
            if member == std::process::id() && member != pid {
                continue;
            }
            match Process::measure(member, &mut last_parent) {
                Ok(Measured { process, gap, heap }) => {
                    processes.push(process);
                    heaps.extend(heap);
                    gap.into_iter().for_each(|gap| gaps.entry(gap).or_default().push(member));
                }
                Err(Error::Gone(_)) if member != pid => {}
                Err(error) => return Err(error),
            }
        }
        let mut readings = cpython::survey(heaps);
        for process in &mut processes {
            if let Some(gap) = readings.remove(&process.pid).and_then(|it| process.take_heap(it)) {
                gaps.entry(gap).or_default().push(process.pid);
            }
        }
        let server = Server::among(&processes);
        // It runs before its interpreter has started.
        if let Some(pids) = gaps.get_mut(&Gap::HeapRefused(Refusal::NoModules, Runtime::CPython)) {
            pids.retain(|&it| Some(it) != server.supervisor);
        }
        gaps.retain(|_, pids| !pids.is_empty());
        let verdict = diagnosis::verdict(&processes, &server, serves);
        // Nobody looks for the owners of another program's memory until there is some to explain.
        if verdict.cause == Cause::None {
            gaps.remove(&Gap::HeapRefused(Refusal::NoTable, Runtime::Other));
        }
        Ok(Self {
            verdict: Some(verdict),
            fork_point: server.fork_point,
            refork_refusal: server.last_refork.and_then(|it| it.refusal),
            processes,
            notes: gaps.iter().map(|(gap, pids)| gap.note(pids)).collect(),
        })
    }

    /// How much the workers hold, the cause, and the cure.
    pub fn verdict(&self) -> Verdict {
        let anew = || diagnosis::verdict(&self.processes, &Server::default(), |_| true);
        self.verdict.clone().unwrap_or_else(anew)
    }

    /// The few owners, or else mappings, that hold most of what the verdict is about.
    pub fn leaders(&self) -> Vec<Leader> {
        let cause = self.verdict().cause;
        let workers = Workers::of(&self.processes).filter(|_| cause != Cause::None);
        workers.map(|it| it.leaders(cause)).unwrap_or_default()
    }

    /// The processes that the verdict is about, the largest first. A master is none of them.
    pub fn workers(&self) -> Vec<&Process> {
        Workers::of(&self.processes).map(|it| it.all).unwrap_or_default()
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
    fn measure(pid: u32, last_parent: &mut Option<Parent>) -> Result<Measured> {
        let only = |process, gap| Ok(Measured { process, gap: Some(gap), heap: None });
        let stat = Stat::of(pid)?;
        let known = Self { pid, parent: stat.parent, name: stat.name.clone(), ..Self::default() };
        // Every page would be counted twice, and each private one would pass for a copy.
        if stat.forked && !stat.hides_layout() && sys::have_one_address_space(pid, stat.parent) {
            return only(known, Gap::Borrowed);
        }
        let (memory, space) = match Memory::of(pid).and_then(|it| Ok((it, Space::open(pid)?))) {
            Err(Error::ProcessDenied(_)) => {
                let status = proc::read(pid, "status").unwrap_or_default();
                let [rss_bytes, swap_bytes, page_table_bytes] =
                    ["VmRSS", "VmSwap", "VmPTE"].map(|key| proc::field(&status, key));
                let process = Self { rss_bytes, swap_bytes, page_table_bytes, ..known };
                return only(process, Gap::Closed);
            }
            opened => opened?,
        };
        let (layout, mut own) = (cpython::detect(&space), OwnPages::default());
        let census = match stat.forked.then(|| parent_of(&stat, last_parent)).transpose() {
            Ok(parent) => Census::take(&space, parent, layout.is_ok().then_some(&mut own)),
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
        let files = space.mappings.iter().filter(|it| it.executable);
        let runtime = match layout {
            Err(Refusal::NoTable) => {
                Runtime::among(files.filter_map(|it| proc::file_name(&it.path)))
            }
            _ => Runtime::CPython,
        };
        // A fault copies one page at most, and a fork starts the count from zero. Any more pages
        // became its own without a fault: the parent wrote, and left it the original.
        let faults = Stat::of(pid)?.page_faults.saturating_mul(page_size());
        let process = Self {
            runtime,
            left_by_parent_bytes: pages.copied_bytes.map(|it| it.saturating_sub(faults)),
            arguments: proc::arguments(pid),
            run_flags: RunFlags::of(pid),
            surroundings: Surroundings::of(pid),
            has_parents_socket: !stat.forked && web_server::share_a_socket(pid, stat.parent),
            rss_bytes: sum([pages.shared_bytes, pages.private_bytes]),
            pss_bytes: Some(memory.pss),
            swap_bytes: Some(memory.swap),
            page_table_bytes: Some(memory.page_tables),
            pages,
            mappings,
            ..known
        };
        match (gap, layout) {
            (Some(gap), _) => only(process, gap),
            (None, _) if space.contents.is_none() && runtime == Runtime::CPython => {
                only(process, Gap::ContentsClosed)
            }
            (None, Err(refusal)) => only(process, Gap::HeapRefused(refusal, runtime)),
            (None, Ok(layout)) => {
                let totals = (pages.copied_bytes.unwrap_or(0), pages.new_bytes.unwrap_or(0));
                let (parent, is_forked) = (stat.parent, stat.forked);
                let heap = Subject { pid, parent, is_forked, layout, pages: own, totals };
                Ok(Measured { process, gap: None, heap: Some(heap) })
            }
        }
    }

    fn take_heap(&mut self, reading: std::result::Result<Reading, Refusal>) -> Option<Gap> {
        let Reading { python, arguments, is_partial, .. } = match reading {
            Ok(reading) => reading,
            Err(refusal) => return Some(Gap::HeapRefused(refusal, self.runtime)),
        };
        self.python = Some(python);
        if !arguments.is_empty() {
            self.arguments = arguments;
        }
        is_partial.then_some(Gap::HeapPartial)
    }
}

/// The address space from which `child` was forked, if its parent still has it.
fn parent_of<'s>(
    child: &Stat,
    last: &'s mut Option<Parent>,
) -> std::result::Result<&'s Parent, Gap> {
    let parent = Stat::of(child.parent).map_err(|_| Gap::ParentGone)?;
    // Whoever adopted an orphan has another layout, and so has a parent that called exec.
    let is_hidden = parent.hides_layout() || child.hides_layout();
    if parent.layout != child.layout && !(is_hidden && parent.name == child.name) {
        return Err(Gap::ParentGone);
    }
    let space = match last.take().filter(|it| it.space.pid == child.parent) {
        Some(space) => space,
        None => Parent::open(child.parent)
            .map_err(|error| if error.is_gone() { Gap::ParentGone } else { Gap::ParentClosed })?,
    };
    Ok(last.insert(space))
}
