//! Follows a tree through its records, so that each fault is judged by what was mapped then.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};

use super::aarch64;
use super::address_space::{AddressSpace, Code, PageSet, Region};
use super::binary::Binaries;
use super::cause::Growth;
use super::data::{ByKind, Kind, Process, Profile};
use super::naming::Naming;
use super::pattern::pool_of;
use super::perf_map::PerfMaps;
use super::record::{Event, Fault, Record};
use super::teardown::Teardown;
use super::totals::{Place, Totals};
use super::unwind::{Program, Registers, Site, Walker};
use crate::proc::{self, Mapping, Stat, page_size};

/// A stack grows by faults below its mapping, and the kernel reports the growth afterwards.
const STACK_GROWTH: u64 = 8 << 20;

#[derive(Default)]
pub(super) struct Replay {
    began: Duration,
    /// When the program was told to stop. What it copies from then on is not growth.
    pub(super) stopped: Arc<OnceLock<Duration>>,
    expects_stacks: bool,
    /// Every process so far. An index here outlasts the pid.
    processes: Vec<Process>,
    running: FxHashMap<u32, Running>,
    /// Each thread's latest fault, and its page, until the stack arrives.
    awaiting_stack: FxHashMap<u32, (u64, Place, Kind)>,
    binaries: Binaries,
    perf_maps: PerfMaps,
    walker: Walker,
    teardown: Teardown,
    sites: Vec<Site>,
    totals: Totals,
}

#[derive(Default)]
struct Running {
    index: usize,
    name: usize,
    threads: FxHashSet<u32>,
    space: Arc<AddressSpace>,
    /// The anonymous pages that it first touched since it last forked. Nobody else has those.
    touched: PageSet,
    /// Those that it has copied since then. Threads can fault on one page again, and copy nothing.
    copied: PageSet,
    /// Held by each process that may share its anonymous pages: an exec begins a family, and a fork
    /// joins one. `None` if the family began before the sampling, and so may have unseen members.
    family: Option<Arc<()>>,
    /// Whether it was forked, or was already running. If not, it is loading a program.
    is_worker: bool,
    has_forked: bool,
    is_exiting: bool,
    /// The pages that it copied by a write where CPython keeps the header of a pool.
    used_pools: PageSet,
}

impl Replay {
    pub(super) fn new(began: Duration) -> Self {
        Self { began, ..Self::default() }
    }

    pub(super) fn expect_stacks(&mut self, expects_stacks: bool) {
        self.expects_stacks = expects_stacks;
    }

    /// Learns from `/proc` about a process that was running before the sampling began.
    pub(super) fn adopt(&mut self, pid: u32) {
        let stat = Stat::of(pid).ok();
        let (parent, name) = stat.map(|stat| (stat.parent, stat.name)).unwrap_or_default();
        let family = self.running.get(&parent).and_then(|parent| parent.family.clone());
        self.begin(pid, parent, name, Arc::default(), family);
        self.perf_maps.adopt(pid, parent);
        self.process(pid).is_worker = true;
        self.process(pid).threads.extend(proc::threads(pid).unwrap_or_default());
        for mapping in proc::bare_mappings(pid).unwrap_or_default() {
            self.map(pid, &mapping);
        }
    }

    /// Takes the next record, and returns the buffer of its stack if it has one.
    pub(super) fn take(&mut self, Record { time, pid, thread, event }: Record) -> Option<Vec<u8>> {
        match event {
            Event::Fault(fault) => {
                self.give_up_on_stack(thread);
                let (place, kind) = self.fault(pid, time, fault);
                self.awaiting_stack.insert(thread, (fault.address / page_size(), place, kind));
            }
            Event::Stack { address, registers, bytes, page_bytes } => {
                self.stack(pid, thread, address, registers, &bytes, page_bytes);
                return Some(bytes);
            }
            Event::Mapped(mapping) => self.map(pid, &mapping),
            Event::Born { parent } if parent == pid => {
                self.process(pid).threads.insert(thread);
            }
            Event::Born { parent } => self.fork(parent, pid),
            Event::Named { name, by_exec: true } => self.exec(pid, name),
            Event::Named { name, .. } if thread == pid => self.rename(pid, name),
            Event::Named { .. } => {}
            Event::Exited => self.exit(pid, thread),
        }
        None
    }

    pub(super) fn into_profile(mut self) -> Profile {
        for (_, (_, place, kind)) in self.awaiting_stack.drain() {
            self.totals.count_without_stack(place, kind);
        }
        let survivor = self.survivor().map(|Process { pid, name, .. }| {
            format!(
                "The sampling ended with the first process, but {name} (pid {pid}) went on, as a \
                 daemon does. Keep it in the foreground, or run `coldfork profile --pid {pid}`."
            )
        });
        let naming = Naming::new(&self.binaries.all, self.perf_maps);
        self.processes.sort_by_key(|process| process.faults.rank());
        let mut profile = self.totals.into_profile(naming, self.expects_stacks);
        profile.notes.extend(survivor);
        Profile { processes: self.processes, ..profile }
    }

    /// The oldest process that has outlived the first.
    fn survivor(&self) -> Option<&Process> {
        self.processes.first().filter(|first| !proc::is_running(first.pid))?;
        let living = self.running.iter().filter(|&(&pid, _)| proc::is_running(pid));
        self.processes.get(living.map(|(_, running)| running.index).min()?)
    }

    fn begin(
        &mut self,
        pid: u32,
        parent: u32,
        name: String,
        space: Arc<AddressSpace>,
        family: Option<Arc<()>>,
    ) {
        let running = Running {
            index: self.processes.len(),
            name: self.totals.labels.intern(&name),
            threads: FxHashSet::from_iter([pid]),
            space,
            family,
            ..Running::default()
        };
        self.running.insert(pid, running);
        self.processes.push(Process { pid, parent, name, ..Process::default() });
    }

    /// A process whose birth was lost is looked up.
    fn process(&mut self, pid: u32) -> &mut Running {
        if !self.running.contains_key(&pid) {
            self.adopt(pid);
        }
        self.running.get_mut(&pid).expect("it has just been adopted")
    }

    fn fork(&mut self, parent: u32, child: u32) {
        let running = self.process(parent);
        (running.touched, running.copied, running.used_pools) = Default::default();
        running.has_forked = true;
        let (index, space) = (running.index, Arc::clone(&running.space));
        let family = running.family.clone();
        self.begin(child, parent, self.processes[index].name.clone(), space, family);
        self.process(child).is_worker = true;
        self.perf_maps.begin(child, Some(index));
    }

    /// What follows an exec is another program, and is counted as another process.
    fn exec(&mut self, pid: u32, name: String) {
        let known = self.running.get(&pid).map(|running| self.processes[running.index].parent);
        // Only the command that we launched calls exec without having been seen.
        let parent = known.unwrap_or_else(std::process::id);
        self.begin(pid, parent, name, Arc::default(), Some(Arc::default()));
        self.perf_maps.begin(pid, None);
    }

    fn rename(&mut self, pid: u32, name: String) {
        let label = self.totals.labels.intern(&name);
        let running = self.process(pid);
        running.name = label;
        let index = running.index;
        self.processes[index].name = name;
    }

    fn exit(&mut self, pid: u32, thread: u32) {
        self.give_up_on_stack(thread);
        if let Some(running) = self.running.get_mut(&pid) {
            running.threads.remove(&thread);
            if running.threads.is_empty() {
                self.running.remove(&pid);
            }
        }
    }

    fn map(&mut self, pid: u32, mapping: &Mapping) {
        let is_file = proc::file_name(&mapping.path).is_some();
        let is_binary = is_file && !mapping.path.starts_with("/memfd:");
        let code = mapping.executable.then(|| match &*mapping.path {
            _ if is_binary => Code::Binary(self.binaries.open(pid, mapping)),
            "[vdso]" => Code::Vdso,
            _ => Code::Generated,
        });
        let start = mapping.range.start;
        let mut label = self.totals.labels.intern(&proc::label(&mapping.path, mapping.writable));
        let heap = self.totals.labels.intern("heap");
        let space = Arc::make_mut(&mut self.process(pid).space);
        // What `brk` adds in a child is reported before the kernel counts it as heap.
        if !is_file && space.get(&start.wrapping_sub(1)).is_some_and(|below| below.label == heap) {
            label = heap;
        }
        let (file_base, is_shared) = (start.wrapping_sub(mapping.offset), mapping.shared);
        // Shared memory has the name of a file, but nothing on a disk.
        let is_memory =
            ["/dev/shm/", "/SYSV", "/memfd:"].iter().any(|it| mapping.path.starts_with(it));
        let is_file = is_file && !(is_shared && is_memory);
        space.insert(mapping.range.clone(), Region { file_base, label, is_file, is_shared, code });
    }

    fn fault(&mut self, pid: u32, time: u64, fault: Fault) -> (Place, Kind) {
        let Fault { address, registers, page_bytes, .. } = fault;
        let region = self.process(pid).space.get(&address).copied();
        let program = self.running[&pid].program(&self.binaries);
        let site = program.site(registers.ip);
        let only_reads = cfg!(target_arch = "aarch64") && only_reads(fault, program);
        let is_stopping = self.stopped.get().is_some_and(|&at| Duration::from_nanos(time) > at);
        let running = self.process(pid);
        let (kind, growth) = match only_reads {
            true => (Kind::AccessFlag, None),
            false => running.class(address, page_bytes, region),
        };
        let growth = growth.filter(|_| !is_stopping && !running.is_exiting);
        let is_in_used_pool = growth == Some(Growth::Copy) && running.uses_pool(address);
        let running = &self.running[&pid];
        let label = region.map(|region| region.label).unwrap_or_else(|| {
            let stack = self.totals.labels.intern("stack");
            let above =
                running.space.overlapping(address..address.saturating_add(STACK_GROWTH)).next();
            let grows = above.is_some_and(|(_, above)| above.label == stack);
            if grows { stack } else { self.totals.labels.intern("anonymous") }
        });
        let since = Duration::from_nanos(time).saturating_sub(self.began);
        self.totals.count(kind, since, label, address);
        let process = &mut self.processes[running.index];
        process.faults += ByKind::one(kind);
        match growth {
            Some(Growth::Copy) => {
                process.copied_bytes += page_size();
                self.totals.addresses.entry(site).or_default().add(address, is_in_used_pool);
            }
            Some(Growth::NewPage) => process.new_bytes += page_size(),
            None => {}
        }
        self.perf_maps.notice(site);
        (Place { process_name: running.name, site, sp: registers.sp, growth }, kind)
    }

    fn stack(
        &mut self,
        pid: u32,
        thread: u32,
        address: u64,
        registers: Registers,
        bytes: &[u8],
        page_bytes: u64,
    ) {
        let is_its = |&(page, place, _): &(u64, Place, Kind)| {
            page == address / page_size() && place.sp == registers.sp
        };
        let Some((_, place, kind)) = self.awaiting_stack.get(&thread).copied().filter(is_its)
        else {
            return;
        };
        let Some(running) = self.running.get(&pid) else { return };
        self.awaiting_stack.remove(&thread);
        self.sites.clear();
        self.walker.walk(running.program(&self.binaries), registers, bytes, &mut self.sites);
        self.sites.iter().for_each(|&site| self.perf_maps.notice(site));
        // One fault brings in the whole of a huge page.
        let is_new = place.growth == Some(Growth::NewPage);
        let extra_bytes = if is_new { page_bytes.saturating_sub(page_size()) } else { 0 };
        self.processes[running.index].new_bytes += extra_bytes;
        self.totals.count_stack(place, &self.sites, kind, extra_bytes);
        if !running.is_exiting && self.teardown.is_in(&self.sites, &self.binaries.all) {
            self.process(pid).is_exiting = true;
        }
    }

    fn give_up_on_stack(&mut self, thread: u32) {
        if let Some((_, place, kind)) = self.awaiting_stack.remove(&thread) {
            self.totals.count_without_stack(place, kind);
        }
    }
}

/// Whether a fault on a page that is present came from fetching or loading on AArch64.
fn only_reads(
    Fault { address, registers, page_bytes, in_program }: Fault,
    program: Program,
) -> bool {
    let loads = || program.instruction(registers.ip).is_some_and(aarch64::only_loads);
    page_bytes > 0 && in_program && (address == registers.ip || loads())
}

impl Running {
    /// `page_bytes` is zero if the page was absent. A fault on a present page is a write.
    fn class(
        &mut self,
        address: u64,
        page_bytes: u64,
        region: Option<Region>,
    ) -> (Kind, Option<Growth>) {
        let (is_file, is_shared) = region.map(|it| (it.is_file, it.is_shared)).unwrap_or_default();
        if is_file && (page_bytes == 0 || is_shared) {
            (Kind::File, None)
        } else if is_shared {
            (Kind::Shared, None)
        } else if page_bytes == 0 {
            let is_new = self.touched.insert(address);
            (Kind::FirstTouch, (is_new && self.is_worker).then_some(Growth::NewPage))
        } else if !is_file && self.touched.overlaps(address, page_bytes) {
            // It was first read, which mapped the zero page. This write gives it its first frame.
            (Kind::FirstTouch, None)
        } else if !is_file && (self.is_alone() || !self.copied.insert(address)) {
            (Kind::Reused, None)
        } else {
            (Kind::Cow, (self.is_worker || self.has_forked).then_some(Growth::Copy))
        }
    }

    /// Notes a copy at `address`, and returns whether the header of its pool has been written.
    fn uses_pool(&mut self, address: u64) -> bool {
        let (pool, is_header) = pool_of(address);
        if is_header {
            self.used_pools.insert(pool);
        }
        self.used_pools.overlaps(pool, page_size())
    }

    fn is_alone(&self) -> bool {
        self.family.as_ref().is_some_and(|family| Arc::strong_count(family) == 1)
    }

    fn program<'a>(&'a self, binaries: &'a Binaries) -> Program<'a> {
        Program { process: self.index, space: &self.space, binaries }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_copied_once_between_forks() {
        let write = |replay: &mut Replay| replay.process(1).class(1 << 20, page_size(), None).0;
        let mut replay = Replay::default();
        replay.exec(1, "parent".into());
        for child in [2, 3] {
            replay.fork(1, child);
            assert_eq!([write(&mut replay), write(&mut replay)], [Kind::Cow, Kind::Reused]);
        }
    }
}
