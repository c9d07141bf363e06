//! Who runs. The supervisor's main thread writes it, and those that measure read it.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};
use std::time::{Duration, Instant};

use coldfork_probe::{Counters, FaultTally, Inheritance, Memory};
use coldfork_probe::{LastRefork, Notice};
use coldfork_worker::scoreboard::{HEARTBEAT, Scoreboard, Slot};
use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::Pid;

use crate::protocol::Report;
use crate::stats::{ForkPoint, ReforkStats};
use crate::supervision::{Conduct, MasterId, Record, Shortage, State, Supervision, Usage};
use crate::totals::Totals;
use crate::{Mode, Settings};

/// Readers copy what they need and let go before they measure, so supervision never waits long.
#[derive(Clone)]
pub(crate) struct SharedRoster(Arc<Mutex<Roster>>);

impl SharedRoster {
    pub(crate) fn new(roster: Roster) -> Self {
        Self(Arc::new(Mutex::new(roster)))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Roster> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Clone)]
pub(crate) struct Roster {
    pub(crate) started: Instant,
    pub(crate) is_ready: bool,
    pub(crate) is_log_blocked: bool,
    pub(crate) lost_log_lines: u64,
    pub(crate) current: Option<u32>,
    pub(crate) keeper: Option<Pid>,
    pub(crate) masters: BTreeMap<MasterId, Master>,
    /// By slot.
    pub(crate) workers: BTreeMap<usize, Worker>,
    /// What the workers that have left counted.
    departed: Totals,
    /// Of workers: as told to, and otherwise.
    pub(crate) exits: [u64; 2],
    pub(crate) loads: u64,
    pub(crate) failed_loads: u64,
    /// The least and the most workers, if some are forked on demand.
    pub(crate) range: Option<(u32, u32)>,
    pub(crate) shortage: Option<Shortage>,
    /// Workers that were added on demand, and those that were let go again.
    pub(crate) demand_changes: [u64; 2],
    pub(crate) is_reforking: bool,
    pub(crate) reforks: u64,
    pub(crate) refork_refusals: u64,
    pub(crate) refork_fallbacks: u64,
    pub(crate) last_refork: Option<ReforkStats>,
    /// Why faults cannot be sampled.
    pub(crate) perf_note: Option<String>,
    scoreboard: Scoreboard,
    /// Perf events cost a little at each fault and context switch, so they wait for a reader.
    pub(crate) is_probing: bool,
}

#[derive(Clone, Default)]
pub(crate) struct Master {
    /// `None` while it is still a worker, and once it has died. Its workers may outlive it.
    pub(crate) pid: Option<Pid>,
    /// The process that began the load, if it has handed over and is a worker.
    pub(crate) loader: Option<Pid>,
    pub(crate) fork_point: Option<ForkPoint>,
    /// The same, for `coldfork inspect` to find.
    fork_point_file: Option<Arc<File>>,
    refork_file: Option<Arc<File>>,
    pub(crate) settings: Option<Settings>,
    pub(crate) mode: Option<Mode>,
    pub(crate) load_time: Option<Duration>,
    pub(crate) heap_pages: Arc<Vec<Range<u64>>>,
    pub(crate) inheritance: Option<Arc<Inheritance>>,
    pub(crate) tally: Option<Arc<FaultTally>>,
}

#[derive(Clone)]
pub(crate) struct Worker {
    pub(crate) number: u32,
    /// The one that forked it.
    pub(crate) master: MasterId,
    pub(crate) state: State,
    pub(crate) slot: &'static Slot,
    /// `None` until it has been forked.
    pub(crate) pid: Option<Pid>,
    pub(crate) fork_time: Duration,
    pub(crate) counters: Option<Arc<Mutex<Counters>>>,
    pub(crate) exit_faults: Option<u64>,
}

/// A pid as the probe takes it.
pub(crate) fn number(pid: Pid) -> u32 {
    pid.as_raw().unsigned_abs()
}

pub(crate) fn private_bytes(worker: &Worker) -> Option<u64> {
    Some(Memory::of(number(worker.pid?)).ok()?.private)
}

/// Perf counters take a few descriptors for each worker, so they get only half of those allowed.
fn counters(pid: u32) -> Counters {
    let open = std::fs::read_dir("/proc/self/fd").map_or(usize::MAX, Iterator::count) as u64;
    if getrlimit(Resource::RLIMIT_NOFILE).is_ok_and(|(allowed, _)| open < allowed / 2) {
        return Counters::attach(pid);
    }
    static SAID: Once = Once::new();
    let help = "raise `ulimit -Hn` (systemd's LimitNOFILE)";
    SAID.call_once(|| tracing::warn!(help, "some workers will have no hardware counters"));
    Counters::without_perf(pid)
}

impl Roster {
    pub(crate) fn new(scoreboard: Scoreboard, is_probing: bool) -> Self {
        Self {
            started: Instant::now(),
            is_ready: false,
            is_log_blocked: false,
            lost_log_lines: 0,
            current: None,
            keeper: None,
            masters: BTreeMap::new(),
            workers: BTreeMap::new(),
            departed: Totals::default(),
            exits: [0; 2],
            loads: 0,
            failed_loads: 0,
            range: None,
            shortage: None,
            demand_changes: [0; 2],
            is_reforking: false,
            reforks: 0,
            refork_refusals: 0,
            refork_fallbacks: 0,
            last_refork: None,
            perf_note: None,
            scoreboard,
            is_probing,
        }
    }

    /// This comes before the actions, so a worker's slot says what its TERM means.
    pub(crate) fn follow(&mut self, supervision: &Supervision) {
        self.is_reforking = supervision.is_reforking();
        (self.range, self.shortage) = (supervision.range(), supervision.shortage());
        for (slot, state) in supervision.states() {
            if let Some(worker) = self.workers.get_mut(&slot).filter(|it| it.state != state) {
                worker.state = state;
                worker.slot.let_linger(state == State::Lingering);
            }
        }
        // A worker that is silent for any other reason is in a slow request, and will be back.
        let can_serve = |it: &Worker| it.state.accepts() && it.slot.silence() < 3 * HEARTBEAT;
        self.is_ready = supervision.is_ready()
            && (!self.is_log_blocked || self.workers.values().any(can_serve));
    }

    pub(crate) fn follow_log(&mut self, is_blocked: bool, lost_lines: u64) {
        (self.is_log_blocked, self.lost_log_lines) = (is_blocked, lost_lines);
    }

    pub(crate) fn master_started(&mut self, generation: u32, pid: Pid) {
        let master = Master { pid: Some(pid), ..Master::default() };
        self.masters.insert(MasterId::first(generation), master);
    }

    pub(crate) fn handed_over(&mut self, id: MasterId, successor: Pid) {
        self.masters.entry(id).and_modify(|master| master.loader = master.pid.replace(successor));
    }

    /// Returns whether it is news.
    pub(crate) fn set_fork_point(&mut self, id: MasterId, fork_point: &ForkPoint) -> bool {
        let Some(master) = self.masters.get_mut(&id).filter(|it| it.fork_point.is_none()) else {
            return false;
        };
        (master.fork_point, master.fork_point_file) =
            (Some(fork_point.clone()), fork_point.post().map(Arc::new));
        true
    }

    /// Tells `coldfork inspect`.
    pub(crate) fn post_refork(&mut self, generation: u32, refusal: Option<String>) {
        if let Some(master) = self.masters.get_mut(&MasterId::first(generation)) {
            master.refork_file = LastRefork { refusal }.post().map(Arc::new);
        }
    }

    /// The first master's tally follows all of its descendants, so the others share it.
    pub(crate) fn expect_master(&mut self, id: MasterId) {
        if let Some(first) = self.masters.get(&MasterId::first(id.generation)) {
            let (settings, tally) = (first.settings.clone(), first.tally.clone());
            self.masters.insert(id, Master { settings, tally, ..Master::default() });
        }
    }

    /// Returns the worker that has become `master`.
    pub(crate) fn worker_promoted(&mut self, slot: usize, master: MasterId) -> Option<Worker> {
        let worker = self.free_slot(slot)?;
        self.masters.entry(master).and_modify(|master| master.pid = worker.pid);
        Some(worker)
    }

    pub(crate) fn configured(&mut self, generation: u32, settings: &Settings) {
        self.masters
            .entry(MasterId::first(generation))
            .and_modify(|master| master.settings = Some(settings.clone()));
    }

    pub(crate) fn set_mode(&mut self, id: MasterId, mode: Mode) {
        self.masters.entry(id).and_modify(|master| master.mode = Some(mode));
    }

    pub(crate) fn add_heap_pages(&mut self, id: MasterId, ranges: Vec<Range<usize>>) {
        if let Some(master) = self.masters.get_mut(&id) {
            let ranges = ranges.into_iter().map(|range| range.start as u64..range.end as u64);
            Arc::make_mut(&mut master.heap_pages).extend(ranges);
        }
    }

    /// The master has not forked yet, so a tally attached now sees each worker's first fault.
    pub(crate) fn loaded(&mut self, id: MasterId, pid: Pid, took: Duration) {
        let Some(master) = self.masters.get_mut(&id) else { return };
        master.load_time = Some(took);
        let Some(pid) = self.is_probing.then(|| number(pid)) else { return };
        master.inheritance = Inheritance::of(pid).ok().map(Arc::new);
        if id.refork != 0 {
            return;
        }
        match FaultTally::attach(pid) {
            Ok(tally) => (master.tally, self.perf_note) = (Some(Arc::new(tally)), None),
            Err(error) => {
                if self.perf_note.replace(error.to_string()).is_none() {
                    tracing::warn!("{error}");
                }
            }
        }
    }

    /// Returns the settings that now hold.
    pub(crate) fn make_current(&mut self, generation: u32) -> Option<Settings> {
        self.current = Some(generation);
        self.loads += 1;
        self.masters.get(&MasterId::first(generation))?.settings.clone()
    }

    pub(crate) fn master_exited(&mut self, id: MasterId) {
        self.masters.entry(id).and_modify(|master| master.pid = None);
    }

    pub(crate) fn expect_worker(&mut self, index: usize, master: MasterId, number: u32) {
        let slot = self.scoreboard.slot(index);
        slot.reset();
        let (state, fork_time) = (State::Forking, Duration::ZERO);
        let (pid, counters, exit_faults) = (None, None, None);
        let worker = Worker { number, master, state, slot, pid, fork_time, counters, exit_faults };
        self.workers.insert(index, worker);
    }

    /// Whether `report`, from `master`'s channel, is about the worker that holds `slot` now.
    pub(crate) fn is_about(&self, slot: usize, master: MasterId, report: &Report) -> bool {
        let Some(worker) = self.workers.get(&slot) else { return false };
        let is_same_process = match (report, worker.pid) {
            (Report::Exited { pid, .. }, Some(known)) => *pid == Some(known.as_raw()),
            _ => true,
        };
        worker.master == master && is_same_process
    }

    /// Returns the worker's number.
    pub(crate) fn forked(&mut self, slot: usize, pid: Pid, took: Duration) -> Option<u32> {
        let worker = self.workers.get_mut(&slot)?;
        (worker.pid, worker.fork_time) = (Some(pid), took);
        worker.counters = self.is_probing.then(|| Arc::new(counters(number(pid)).into()));
        Some(worker.number)
    }

    pub(crate) fn leaving(&mut self, slot: usize, exit_faults: u64) {
        self.workers.entry(slot).and_modify(|worker| worker.exit_faults = Some(exit_faults));
    }

    pub(crate) fn release(&mut self, slot: usize, expected: bool) -> Option<Worker> {
        self.free_slot(slot).inspect(|_| self.exits[usize::from(!expected)] += 1)
    }

    /// Moves a worker's counts into the totals, in one step, so that no total ever falls.
    fn free_slot(&mut self, slot: usize) -> Option<Worker> {
        let worker = self.workers.remove(&slot)?;
        worker.slot.vacate();
        let mut departed = std::mem::take(&mut self.departed);
        departed.add(worker.slot, self.sampled(&worker));
        self.departed = departed;
        if let Some((pid, tally)) = self.sampled(&worker) {
            tally.forget(pid);
        }
        Some(worker)
    }

    /// Over all workers that have ever run. The roster must be locked, or a slot could be reused.
    pub(crate) fn totals(&self) -> Totals {
        let mut totals = self.departed.clone();
        self.workers.values().for_each(|worker| totals.add(worker.slot, self.sampled(worker)));
        totals
    }

    /// A tally follows only the descendants of its master.
    pub(crate) fn sampled(&self, worker: &Worker) -> Option<(u32, &FaultTally)> {
        let master = self.masters.get(&worker.master).filter(|it| it.loader != worker.pid)?;
        Some((number(worker.pid?), master.tally.as_deref()?))
    }

    pub(crate) fn slot_of(&self, pid: Pid) -> Option<usize> {
        self.workers.iter().find(|(_, worker)| worker.pid == Some(pid)).map(|(&slot, _)| slot)
    }

    /// A worker's number, generation and pid.
    pub(crate) fn identify(&self, slot: usize) -> Option<(u32, u32, Pid)> {
        let worker = self.workers.get(&slot)?;
        Some((worker.number, worker.master.generation, worker.pid?))
    }

    pub(crate) fn settings_of(&self, worker: &Worker) -> Option<&Settings> {
        self.masters.get(&worker.master)?.settings.as_ref()
    }

    pub(crate) fn request_counts(&self) -> Vec<Usage> {
        let count = |(&slot, worker): (_, &Worker)| Usage {
            slot,
            requests: worker.slot.requests.get(),
            private_bytes: None,
        };
        self.workers.iter().map(count).collect()
    }

    pub(crate) fn conduct(&self) -> Vec<Conduct> {
        let read = |(&slot, worker): (_, &Worker)| {
            let (answers, errors) = worker.slot.answers_and_errors();
            let is_occupied = worker.slot.is_occupied();
            Conduct { slot, record: Record { answers, errors }, is_occupied }
        };
        self.workers.iter().map(read).collect()
    }

    pub(crate) fn silences(&self) -> Vec<(usize, Duration)> {
        self.workers.iter().map(|(&slot, worker)| (slot, worker.slot.silence())).collect()
    }
}
