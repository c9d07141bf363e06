//! Reforking: a worker that has served becomes the master of its generation's new workers.
//!
//! 1. A warm worker is made a *candidate*, and is recycled like any that is spent. If a long
//!    response holds it, another is made one too.
//! 2. The first candidate to have drained is promoted, unless it refuses.
//! 3. It is then the *source* of new workers, and the others are replaced a few at a time, while
//!    the new ones are on [probation](super::probation).
//! 4. A promoted master that is not the source leaves with its last worker. The first master
//!    stays, and is the source again if the promoted one fails.
//!
//! A refork only saves memory, so it cuts no response: a worker that it replaces *lingers*.

use std::time::Duration;

use super::lineage::Lineage;
use super::{
    Action, Conduct, Dismissal, Ending, MasterId, Refork, Stage, State, Supervision, Usage, Worker,
};

/// A generation stops trying after this many refusals and fallbacks.
pub(super) const MAX_SETBACKS: u32 = 3;
/// The wait after a setback, in which whatever caused it may end.
const PAUSE: Duration = Duration::from_secs(1);
/// A promoted master is given up when this many of its workers die within [`DEATHS_WINDOW`].
pub(super) const MAX_DEATHS: usize = 3;
const DEATHS_WINDOW: Duration = Duration::from_secs(60);
/// One worker in this many is replaced at a time.
const BATCH_DIVISOR: usize = 4;
/// A worker that has not been idle for this long may have a long response, so others are preferred.
const OCCUPIED: Duration = Duration::from_secs(1);
/// How long a candidate may linger before another is chosen beside it.
pub(super) const HEAD_START: Duration = Duration::from_secs(10);
/// Each worker that lingers holds its memory, so no candidate is chosen while this many do, or the
/// number wanted if that is more.
pub(super) const LINGERING_AT_ONCE: u32 = 4;
/// The second batch waits until a new worker has served for this long, or they have all together
/// given this many answers.
const FIRST_TRY: (Duration, u64) = (Duration::from_secs(1), 50);

/// What has happened.
impl Supervision {
    /// Whether a refork has begun, and has not yet replaced every worker.
    pub(crate) fn is_reforking(&self) -> bool {
        self.current().is_some_and(|number| {
            self.generations[&number].lineage.is_replacing || self.has_candidate(number)
        })
    }

    pub(super) fn observe(&mut self, usage: Usage) {
        let Some(worker) = self.workers.get_mut(&usage.slot) else { return };
        worker.growth.observe(usage);
        let (master, plateau) = (worker.master(), worker.growth.plateau);
        let largest = &mut self.demand(master.generation).largest_private;
        *largest = usage.private_bytes.unwrap_or(0).max(*largest);
        let lineage = self.lineage(master.generation);
        if let Some(private_bytes) = plateau
            && master.refork != 0
            && master.refork == lineage.source
            && lineage.plateaus.1.is_none()
        {
            lineage.plateaus.1 = plateau;
            self.actions.push(Action::Refork(Refork::Settled { master, private_bytes }));
        }
    }

    pub(super) fn watch(&mut self, readings: Vec<Conduct>) {
        let now = self.now;
        for Conduct { slot, record, is_occupied } in readings {
            let Some(worker) = self.workers.get_mut(&slot) else { continue };
            if !is_occupied {
                worker.idle_at = now;
            }
            let (master, news) = (worker.master(), worker.record.catch_up(record));
            self.lineage(master.generation).probation.add(master.refork, news);
        }
        if let Some(generation) = self.current()
            && let Some(cause) = self.lineage(generation).probation.judge(now)
        {
            self.recall(generation, cause);
        }
    }

    /// Replaces all of the workers that have failed their probation at once.
    fn recall(&mut self, generation: u32, cause: String) {
        let lineage = self.lineage(generation);
        // Unlike a refusal, another try would be at the cost of answers.
        lineage.setbacks = lineage.setbacks.max(MAX_SETBACKS - 1);
        let master = MasterId { generation, refork: lineage.source };
        self.fall_back(master, cause);
        let sound = self.slots_of(generation, |it| it.refork == 0 && it.state.accepts());
        let can_spare = 2 * sound.len() >= self.generations[&generation].wanted_workers() as usize;
        for slot in self.slots_of(generation, |it| it.refork != 0 && it.state.accepts()) {
            self.spend(slot);
            if can_spare {
                self.dismiss(slot, Dismissal::Linger);
            }
        }
    }

    /// A drained worker waits to hear whether it is to become a master.
    pub(super) fn drained(&mut self, slot: usize) {
        let step = match self.workers.get(&slot) {
            Some(worker) if worker.is_chosen && worker.state == State::Lingering => {
                let generation = worker.generation;
                self.withdraw_candidate(generation);
                self.workers.entry(slot).and_modify(|worker| worker.is_chosen = true);
                self.advance(slot, State::Promoting);
                let lineage = self.lineage(generation);
                lineage.last_number += 1;
                Refork::Promote {
                    slot,
                    master: MasterId { generation, refork: lineage.last_number },
                }
            }
            _ => {
                // What is left of its life has a deadline.
                self.advance(slot, State::Draining);
                Refork::LetGo { slot }
            }
        };
        self.actions.push(Action::Refork(step));
    }

    pub(super) fn promoted(&mut self, slot: usize, master: MasterId) {
        // One that has been signalled meanwhile dies as a worker.
        let Some(&worker) = self.workers.get(&slot).filter(|it| it.state == State::Promoting)
        else {
            return;
        };
        self.workers.remove(&slot);
        let now = self.now;
        let lineage = self.lineage(master.generation);
        lineage.promoted.insert(master.refork, false);
        if worker.is_chosen {
            lineage.set_source(master.refork, lineage.depth + 1, worker.growth.plateau);
            lineage.probation.begin(master.refork, now);
            self.demand(master.generation).largest_private = 0;
        }
        self.actions.push(Action::Refork(Refork::Promoted { slot, master }));
    }

    pub(super) fn refused(&mut self, slot: usize, cause: String) {
        if let Some(worker) = self.workers.get_mut(&slot).filter(|worker| worker.is_chosen) {
            // Its time to leave begins now.
            (worker.is_chosen, worker.since) = (false, self.now);
            let (generation, worker) = (worker.generation, worker.number);
            self.actions.push(Action::Refork(Refork::Refused { generation, worker, cause }));
            self.set_back(generation);
        }
    }

    /// A worker of `master` has died.
    pub(super) fn count_death(&mut self, master: MasterId) {
        let now = self.now;
        let lineage = self.lineage(master.generation);
        if master.refork != 0 && master.refork == lineage.source {
            lineage.deaths.retain(|&death| now - death < DEATHS_WINDOW);
            lineage.deaths.push(now);
            if lineage.deaths.len() >= MAX_DEATHS {
                self.fall_back(master, "its workers keep dying".into());
            }
        }
    }

    pub(super) fn promoted_master_exited(&mut self, master: MasterId, ending: Ending) {
        if let Some(generation) = self.generations.get_mut(&master.generation) {
            generation.lineage.promoted.remove(&master.refork);
            self.abandon(master, format!("it {ending}"));
        }
    }

    /// Does without a promoted master that will fork no more. Its workers serve until replaced.
    pub(super) fn abandon(&mut self, master: MasterId, cause: String) {
        self.fall_back(master, cause);
        self.end_promoted_master(master);
        self.cancel_forks(master);
    }

    fn fall_back(&mut self, master: MasterId, cause: String) {
        let Some(generation) = self.generations.get_mut(&master.generation) else { return };
        if generation.lineage.source != master.refork {
            return;
        }
        generation.lineage.set_source(0, 0, None);
        generation.lineage.probation.call_off();
        generation.crashes = Default::default();
        if generation.stage == Stage::Current {
            self.actions.push(Action::Refork(Refork::FellBack { master, cause }));
            self.set_back(master.generation);
        }
    }

    pub(super) fn withdraw_candidate(&mut self, generation: u32) {
        let workers = self.workers.values_mut().filter(|worker| worker.generation == generation);
        workers.for_each(|worker| worker.is_chosen = false);
    }

    fn set_back(&mut self, generation: u32) {
        self.withdraw_candidate(generation);
        let now = self.now;
        let lineage = self.lineage(generation);
        lineage.setbacks += 1;
        lineage.paused_until = Some(now + PAUSE * lineage.setbacks);
        if lineage.setbacks == MAX_SETBACKS {
            self.actions.push(Action::Refork(Refork::GaveUp { generation }));
        }
    }

    fn lineage(&mut self, generation: u32) -> &mut Lineage {
        &mut self.generations.get_mut(&generation).expect("it outlives its workers").lineage
    }

    fn has_candidate(&self, generation: u32) -> bool {
        self.workers.values().any(|worker| worker.generation == generation && worker.is_chosen)
    }
}

/// What should happen.
impl Supervision {
    /// Marks workers as spent, and leaves it to the planning of recycling to replace them.
    pub(super) fn plan_refork(&mut self, number: u32) {
        let generation = &self.generations[&number];
        let (source, wanted) = (generation.lineage.source, generation.wanted_workers());
        let is_stale = |worker: &Worker| worker.refork != source && worker.state < State::Lingering;
        let stale = self.slots_of(number, is_stale);
        if !stale.is_empty() {
            let spent = self.slots_of(number, |worker| worker.state == State::Spent).len();
            let batch = (wanted as usize).div_ceil(BATCH_DIVISOR);
            let kept = if self.is_untried(number) { wanted as usize - batch } else { 0 };
            let next = self.slots_of(number, |it| is_stale(it) && it.state == State::Serving);
            let room = batch.saturating_sub(spent).min(next.len().saturating_sub(kept));
            next.into_iter().take(room).for_each(|slot| self.spend(slot));
        } else if std::mem::take(&mut self.lineage(number).is_replacing) {
            let master = MasterId { generation: number, refork: source };
            self.actions.push(Action::Refork(Refork::Finished { master }));
        } else if let Some(slot) = self.warmest_due(number) {
            self.workers.entry(slot).and_modify(|worker| worker.is_chosen = true);
            self.spend(slot);
            self.actions.push(Action::Refork(Refork::Began { slot }));
        }
    }

    fn spend(&mut self, slot: usize) {
        self.workers.entry(slot).and_modify(|worker| worker.may_linger = true);
        self.advance(slot, State::Spent);
    }

    /// Whether the source's workers have had no chance yet to show that they fail.
    fn is_untried(&self, number: u32) -> bool {
        let Lineage { source, probation, .. } = &self.generations[&number].lineage;
        let (time, answers) = FIRST_TRY;
        let has_served =
            |it: &Worker| it.refork == *source && it.state.accepts() && self.now - it.since >= time;
        probation.answers().is_some_and(|given| given < answers)
            && self.slots_of(number, has_served).is_empty()
    }

    fn warmest_due(&self, number: u32) -> Option<usize> {
        let generation = &self.generations[&number];
        let (lineage, after) = (&generation.lineage, &generation.policy.refork_after);
        let is_paused = lineage.paused_until.is_some_and(|until| self.now < until);
        // A newer generation will soon replace this one, and one with no first master needs that.
        let is_last = self.generations.range(number + 1..).all(|(_, newer)| !newer.is_candidate());
        let may_begin = is_last
            && generation.has_master
            && !is_paused
            && !generation.demand.is_growing(self.now);
        // In an exclusive generation, a worker that lingered would keep the lock from its successor.
        if !may_begin || lineage.setbacks >= MAX_SETBACKS || generation.is_exclusive {
            return None;
        }
        let expected = generation.demand.expected(generation.policy.max_workers);
        let workers = generation.wanted_workers().max(expected);
        let lingers = |worker: &Worker| worker.state == State::Lingering;
        let is_held = |worker: &Worker| lingers(worker) && self.now - worker.since >= HEAD_START;
        if !self.slots_of(number, |worker| worker.is_chosen && !is_held(worker)).is_empty()
            || self.slots_of(number, lingers).len() >= LINGERING_AT_ONCE.max(workers) as usize
        {
            return None;
        }
        let due = self.slots_of(number, |worker| {
            worker.state.accepts()
                && !worker.is_ruled_out
                && lineage.is_due(after, &worker.growth, workers)
        });
        due.into_iter().max_by_key(|slot| {
            let Worker { idle_at, growth, .. } = self.workers[slot];
            (self.now - idle_at < OCCUPIED, growth.requests)
        })
    }

    /// A master stays for as long as it has workers, since it is the one that reaps them.
    pub(super) fn end_idle_masters(&mut self, generation: u32) {
        let lineage = &self.generations[&generation].lineage;
        let others = lineage.promoted.keys().filter(|&&refork| refork != lineage.source);
        for master in Vec::from_iter(others.map(|&refork| MasterId { generation, refork })) {
            if !self.workers.values().any(|worker| worker.master() == master) {
                self.end_promoted_master(master);
            }
        }
    }

    fn end_promoted_master(&mut self, master: MasterId) {
        if let Some(was_told) = self.lineage(master.generation).promoted.get_mut(&master.refork)
            && !std::mem::replace(was_told, true)
        {
            self.actions.push(Action::Refork(Refork::KillMaster { master }));
        }
    }
}
