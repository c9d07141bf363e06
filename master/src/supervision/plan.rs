//! From what runs to what should: the actions that close the gap.

use std::collections::BTreeSet;
use std::time::Duration;

use coldfork_worker::scoreboard::SLOTS;

use super::{
    Action, Backoff, Demand, Dismissal, Ending, Failure, Generation, Lineage, MasterId, Stage,
    State, Supervision, Worker,
};

/// Each generation holds a whole heap, so a reload waits while there are this many.
pub(super) const MAX_GENERATIONS: usize = 4;
/// Recycling waits while this many workers drain, or twice the number wanted if that is more.
pub(super) const DRAINING_AT_ONCE: u32 = 8;
/// How long a worker has between a fatal signal and SIGKILL.
const KILL_DELAY: Duration = Duration::from_secs(1);
/// How long to wait for news of a killed worker. Its master may be stopped.
const UNREAPED: Duration = Duration::from_secs(5);

impl Supervision {
    pub(super) fn plan(&mut self) {
        self.enforce_deadlines();
        for number in self.generations.keys().copied().collect::<Vec<_>>() {
            if self.stop.is_some() {
                self.retire(number);
            }
            if self.generations[&number].stage == Stage::Current {
                self.plan_refork(number);
            }
            if matches!(self.generations[&number].stage, Stage::Starting | Stage::Current) {
                self.plan_workers(number);
                self.make_current_if_ready(number);
            }
            if self.generations[&number].stage == Stage::Current {
                self.plan_second_claim(number);
            }
        }
        for number in self.generations.keys().copied().collect::<Vec<_>>() {
            self.end_idle_masters(number);
            self.wind_down(number);
        }
        match &self.stop {
            None => self.start_master_if_due(),
            Some(stop) if self.generations.is_empty() => {
                self.actions.push(Action::Exit(stop.outcome.clone()));
            }
            Some(_) => {}
        }
    }

    fn enforce_deadlines(&mut self) {
        for slot in self.workers.keys().copied().collect::<Vec<_>>() {
            let Some(&worker) = self.workers.get(&slot) else { continue };
            let Generation { stage, policy, .. } = &self.generations[&worker.generation];
            let waited = self.now - worker.since;
            match worker.state {
                State::Forking if *stage == Stage::Retired && waited > KILL_DELAY => {
                    self.kill_stuck(worker.master());
                }
                // To freeze a heap again can take as long as its load did.
                State::Promoting if worker.is_chosen => match policy.load_timeout {
                    Some(limit) if waited > limit => {
                        self.refused(slot, "it was not ready after --load-timeout".into());
                    }
                    _ => {}
                },
                State::Draining | State::Promoting if waited > policy.graceful_timeout => {
                    self.dismiss(slot, Dismissal::Overdue);
                }
                State::Dying if waited > KILL_DELAY => {
                    self.dismiss(slot, Dismissal::Kill);
                }
                State::Killed if waited > UNREAPED => self.release(slot, Ending::default()),
                _ => {}
            }
        }
        if let Some((&number, candidate)) = self.generations.iter().find(|(_, g)| g.is_candidate())
            && let Some(limit) = candidate.policy.load_timeout
            && self.now - candidate.since > limit
        {
            let limit = humantime::format_duration(limit);
            let message =
                format!("the app was not ready after {limit}\nhelp: raise --load-timeout");
            self.reject(number, Failure::new(message));
        }
    }

    /// An app may elect a leader by a lock, which the old generation held while this one loaded.
    fn plan_second_claim(&mut self, number: u32) {
        // A loss is seen only during the import, and an app may lose later, in its startup.
        let was_exclusive = self.generations.range(..number).any(|(_, older)| older.is_exclusive);
        self.generations.entry(number).and_modify(|it| {
            it.lost_to_predecessor |= was_exclusive && !it.is_exclusive;
        });
        if self.generations[&number].lost_to_predecessor
            && !self.has_predecessor(number)
            && let Some(&slot) = self.slots_of(number, |worker| worker.state.accepts()).first()
        {
            self.generations.entry(number).and_modify(|it| it.lost_to_predecessor = false);
            self.advance(slot, State::Spent);
        }
    }

    /// Keeps one worker of each number, and drains a spent one once its replacement serves. In an
    /// exclusive generation it goes first, one at a time, and its replacement waits until it has left.
    fn plan_workers(&mut self, number: u32) {
        let generation = &self.generations[&number];
        let (wanted, numbers) = (generation.wanted_workers(), generation.wanted_numbers());
        let (refork, can_fork) = (generation.lineage.source, generation.can_fork(self.now));
        let is_exclusive = generation.is_exclusive;
        let coming = self.numbers_of(number, |state| state < State::Serving);
        let serving = self.numbers_of(number, |state| state == State::Serving);
        let spent = self.numbers_of(number, |state| state == State::Spent);

        let is_surplus = |worker: &Worker| {
            !numbers.contains(&worker.number) && worker.state != State::Lingering
                || worker.state == State::Spent && serving.contains(&worker.number)
        };
        for slot in self.slots_of(number, is_surplus) {
            self.send_off(slot);
        }

        if is_exclusive
            && can_fork
            && self.slots_of(number, |worker| worker.state.accepts()).len() >= wanted as usize
            && let Some(&slot) = self.slots_of(number, |it| it.state == State::Spent).first()
        {
            self.send_off(slot);
        }
        let taken = self.numbers_of(number, |state| {
            state <= State::Serving || is_exclusive && state != State::Lingering
        });

        // A replacement on its way will soon send one more to drain. Those that linger are not
        // counted, since they may never leave.
        let draining =
            self.workers.values().filter(|worker| worker.state >= State::Draining).count();
        let mut leaving = (draining + spent.intersection(&coming).count()) as u32;
        for worker in numbers.into_iter().filter(|n| can_fork && !taken.contains(n)) {
            if spent.contains(&worker) {
                if leaving >= DRAINING_AT_ONCE.max(2 * wanted) {
                    continue;
                }
                leaving += 1;
            }
            let Some(slot) = (0..SLOTS).find(|slot| !self.workers.contains_key(slot)) else {
                return;
            };
            let master = MasterId { generation: number, refork };
            self.workers.insert(slot, Worker::new(master, worker, self.now));
            self.actions.push(Action::Fork { generation: number, refork, slot, worker });
        }
    }

    fn send_off(&mut self, slot: usize) {
        let may_linger = self.workers[&slot].may_linger;
        self.dismiss(slot, if may_linger { Dismissal::Linger } else { Dismissal::Drain });
    }

    fn make_current_if_ready(&mut self, number: u32) {
        let stage = self.generations[&number].stage;
        let workers = self.generations[&number].wanted_workers();
        if stage != Stage::Starting
            || self.numbers_of(number, State::accepts).len() < workers as usize
        {
            return;
        }
        if let Some(old) = self.current() {
            self.retire(old);
        }
        self.generations.entry(number).and_modify(|generation| generation.stage = Stage::Current);
        self.policy = self.generations[&number].policy.clone();
        self.actions.push(Action::MakeCurrent { generation: number, workers });
    }

    fn wind_down(&mut self, number: u32) {
        if self.generations[&number].stage == Stage::Retired {
            let slots = self.slots_of(number, |_| true);
            for &slot in &slots {
                match &self.stop {
                    Some(stop) if !stop.graceful => self.dismiss(slot, Dismissal::Quit),
                    _ => self.dismiss(slot, Dismissal::Drain),
                }
            }
            if slots.is_empty() {
                self.generations.entry(number).and_modify(|retired| retired.stage = Stage::Ended);
                self.actions.push(Action::End { generation: number });
            }
        }
        let Generation { stage, has_master, lineage, .. } = &self.generations[&number];
        if *stage == Stage::Ended && !has_master && lineage.promoted.is_empty() {
            self.generations.remove(&number);
        }
    }

    fn start_master_if_due(&mut self) {
        let current = self.current().map(|number| &self.generations[&number]);
        let lacks_master = current.is_none_or(|current| !current.has_master);
        let is_due = self.reload_wanted || lacks_master && self.master_failures.allows(self.now);
        let is_busy = self.generations.values().any(Generation::is_candidate);
        if !is_due || is_busy || self.generations.len() >= MAX_GENERATIONS {
            return;
        }
        let is_reload = std::mem::take(&mut self.reload_wanted) && current.is_some();
        // A reload goes back to the configured number of workers, as gunicorn's does.
        let extra_workers =
            current.filter(|_| !is_reload).map_or(0, |current| current.extra_workers);
        self.started += 1;
        let generation = Generation {
            stage: Stage::Loading,
            has_master: true,
            lineage: Lineage::default(),
            policy: self.policy.clone(),
            extra_workers,
            demand: Demand::default(),
            workers_load: false,
            is_exclusive: false,
            lost_to_predecessor: false,
            since: self.now,
            crashes: Backoff::default(),
        };
        self.generations.insert(self.started, generation);
        self.actions.push(Action::StartMaster { generation: self.started, is_reload });
    }

    pub(super) fn numbers_of(
        &self,
        generation: u32,
        wanted: impl Fn(State) -> bool,
    ) -> BTreeSet<u32> {
        let workers = self.workers.values().filter(|worker| worker.generation == generation);
        workers.filter(|worker| wanted(worker.state)).map(|worker| worker.number).collect()
    }
}
