//! Workers on demand: more than `--workers` while requests wait, and for a while after that.
//!
//! This only changes which numbers a generation wants. The rest of the plan forks and drains them,
//! and recycles and reforks them, as it does any other.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use super::{Action, Load, Shortage, State, Supervision};

/// A new worker is taken to grow at least this large.
const LEAST_PRIVATE: u64 = 16 << 20;
/// For this long after its fork, the cgroup's figures may lack most of a worker's memory.
const GROWING: Duration = Duration::from_secs(2);
const LEAST_EXPECTED: u32 = 4;

/// One generation's workers beyond the least.
#[derive(Default)]
pub(super) struct Demand {
    pub(super) numbers: BTreeSet<u32>,
    /// Those of them that are to leave once they have no connection. Until then they can still help.
    surplus: BTreeSet<u32>,
    /// When there was last work for one worker, for two at once, and so on.
    needed: Vec<Instant>,
    /// When each worker that may still be growing was asked for.
    growing: VecDeque<Instant>,
    /// The most private memory that a worker has been seen to hold.
    pub(super) largest_private: u64,
    /// Why the requests that wait get no new worker.
    pub(super) shortage: Option<Shortage>,
}

impl Demand {
    /// How many workers a refork should reckon with. It is best done before the first burst, whose
    /// workers then start warm, so a few are counted from the start.
    pub(super) fn expected(&self, most: Option<u32>) -> u32 {
        most.map_or(0, |most| most.min(LEAST_EXPECTED).max(self.needed.len() as u32))
    }

    /// Whether a burst is building up. A refork would take the CPU that it needs.
    pub(super) fn is_growing(&self, now: Instant) -> bool {
        self.growing.back().is_some_and(|&since| now - since < GROWING)
    }

    fn note_need(&mut self, workers: usize, now: Instant) {
        self.needed.resize(self.needed.len().max(workers), now);
        self.needed[..workers].fill(now);
    }
}

impl Supervision {
    /// What keeps the generation that serves from forking for the requests that wait.
    pub(crate) fn shortage(&self) -> Option<Shortage> {
        self.generations[&self.current()?].demand.shortage
    }

    /// The least and the most workers of the generation that serves, if it forks on demand.
    pub(crate) fn range(&self) -> Option<(u32, u32)> {
        let generation = &self.generations[&self.current()?];
        let least = generation.least_workers();
        Some((least, generation.policy.max_workers?.max(least)))
    }

    pub(crate) fn is_surplus(&self, slot: usize) -> bool {
        let worker = self.workers.get(&slot);
        worker
            .is_some_and(|it| self.generations[&it.generation].demand.surplus.contains(&it.number))
    }

    pub(super) fn follow_load(&mut self, load: &Load) {
        let (Some(number), Some((_, most))) = (self.current(), self.range()) else { return };
        let (now, wanted) = (self.now, self.generations[&number].wanted_workers() as usize);
        let accepting = self.slots_of(number, |worker| worker.state.accepts());
        let in_use = accepting.iter().filter(|slot| load.in_use.contains(slot)).count();
        let is_short = load.workers_short > 0 && !accepting.iter().any(|it| load.free.contains(it));
        let demand = self.demand(number);
        demand.note_need(if is_short { wanted } else { in_use.min(wanted) }, now);
        (demand.shortage, demand.surplus) = Default::default();
        if is_short { self.grow(number, most, load) } else { self.shrink(number, load) }
    }

    fn grow(&mut self, number: u32, most: u32, load: &Load) {
        let (now, generation) = (self.now, &self.generations[&number]);
        let (least, wanted) = (generation.least_workers(), generation.wanted_workers());
        // Those that are on their way, or wait out a back-off, will take some of the requests.
        let coming = wanted.saturating_sub(self.numbers_of(number, State::accepts).len() as u32);
        // A new worker must not win the lock that another is being replaced to take.
        let must_wait = generation.is_exclusive && coming > 0;
        if must_wait || !generation.can_fork(now) || load.workers_short <= coming {
            return;
        }
        let forking = self.slots_of(number, |worker| worker.state == State::Forking).len() as u32;
        // These hold their memory for as long as it takes them to leave.
        let leaving = self.slots_of(number, |it| it.may_linger && it.state >= State::Lingering);
        let demand = self.demand(number);
        demand.growing.retain(|&since| now - since < GROWING);
        let size = demand.largest_private.max(LEAST_PRIVATE);
        let fit = load.spare_memory.map_or(u64::MAX, |bytes| bytes / size).min(most.into()) as u32;
        let growing = load.spare_memory.map_or(0, |_| demand.growing.len() as u32);
        let limits = [
            (most.saturating_sub(wanted + leaving.len() as u32), Shortage::MaxWorkers),
            (fit.saturating_sub(growing), Shortage::Memory),
            (load.spare_cpus.saturating_sub(forking), Shortage::Cpus),
        ];
        demand.shortage = limits.iter().find(|(room, _)| *room == 0).map(|&(_, why)| why);
        let more = limits.iter().fold(load.workers_short - coming, |n, &(room, _)| n.min(room));
        for _ in 0..more {
            let unused = (least..).find(|it| !demand.numbers.contains(it));
            demand.numbers.extend(unused);
            demand.growing.push_back(now);
        }
        demand.note_need((wanted + more) as usize, now);
        self.actions.extend((more > 0).then_some(Action::Grew { by: more }));
    }

    /// Requests go to any worker, so a trickle would keep them all from ever being idle for long.
    /// What counts is therefore how many have had work at one time.
    fn shrink(&mut self, number: u32, load: &Load) {
        let (now, generation) = (self.now, &self.generations[&number]);
        let is_recent = |since: &&Instant| now - **since < generation.policy.worker_idle_timeout;
        let needed = generation.demand.needed.iter().filter(is_recent).count();
        let surplus = (generation.wanted_workers() as usize).saturating_sub(needed);
        let kept = self.workers.iter().filter(|(slot, worker)| {
            let has_work = load.in_use.contains(slot) || worker.holds_claim || worker.is_chosen;
            worker.generation == number && worker.state < State::Lingering && has_work
        });
        let kept = BTreeSet::from_iter(kept.map(|(_, worker)| worker.number));
        let mut idle = Vec::from_iter(generation.demand.numbers.difference(&kept).copied());
        let connected = load.connected.iter().filter_map(|slot| self.workers.get(slot));
        let connected =
            BTreeSet::from_iter(connected.filter(|it| it.generation == number).map(|it| it.number));
        idle.sort_by_key(|it| !connected.contains(it));
        let (staying, leaving): (BTreeSet<u32>, _) =
            idle.iter().rev().take(surplus).partition(|it| connected.contains(it));
        self.demand(number).surplus = staying;
        // That only saves memory, so what a request has left running is given all the time it takes.
        for slot in self.slots_of(number, |worker| leaving.contains(&worker.number)) {
            self.workers.entry(slot).and_modify(|worker| worker.may_linger = true);
        }
        self.demand(number).numbers.retain(|it| !leaving.contains(it));
        self.actions
            .extend((!leaving.is_empty()).then_some(Action::Shrank { by: leaving.len() as u32 }));
    }

    pub(super) fn demand(&mut self, generation: u32) -> &mut Demand {
        &mut self.generations.get_mut(&generation).expect("it outlives its workers").demand
    }
}
