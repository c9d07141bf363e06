//! Every decision of the supervisor, as a pure state machine from events to actions.
//!
//! An event only records what happened. Then [`plan`] compares what runs with what should, and
//! orders the difference. So no order of events needs a case of its own.

mod backoff;
mod demand;
mod growth;
mod lineage;
mod messages;
mod plan;
mod probation;
mod refork;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::time::{Duration, Instant};

use coldfork_worker::scoreboard::HEARTBEAT;
use nix::sys::signal::Signal;

use self::backoff::Backoff;
use self::demand::Demand;
use self::growth::Growth;
use self::lineage::Lineage;
pub(crate) use self::messages::{
    Action, Conduct, Ending, Event, Load, MasterId, Policy, Refork, Shortage, State, Usage,
};
pub(crate) use self::probation::Record;
use crate::protocol::{Claim, Failure};
use crate::settings::MAX_WORKERS;

/// A worker that has served for this long is in no crash loop. To back off for it would let one
/// bad request now and then keep every worker down.
const SETTLED: Duration = Duration::from_secs(1);

pub(crate) struct Supervision {
    generations: BTreeMap<u32, Generation>,
    workers: BTreeMap<usize, Worker>,
    /// The last policy that served, which times a master until it has read its own.
    policy: Policy,
    started: u32,
    /// However many reloads are asked for during one, they come to one more.
    reload_wanted: bool,
    master_failures: Backoff,
    stop: Option<Stop>,
    actions: Vec<Action>,
    now: Instant,
}

struct Generation {
    stage: Stage,
    /// Whether its first master runs.
    has_master: bool,
    lineage: Lineage,
    policy: Policy,
    /// What TTIN and TTOU have added to the policy's workers.
    extra_workers: i32,
    demand: Demand,
    /// Whether its workers have `--load-timeout` to start in.
    workers_load: bool,
    /// Whether a worker has to leave before its replacement starts, to free a lock or a port.
    is_exclusive: bool,
    /// Whether one of its workers has to load again, once the earlier generations have freed it.
    lost_to_predecessor: bool,
    since: Instant,
    crashes: Backoff,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Loading,
    /// Loaded, and waiting for all of its workers to serve.
    Starting,
    Current,
    /// Replaced, failed or stopping: its workers drain.
    Retired,
    /// Killed, and waiting for its master to be reaped.
    Ended,
}

#[derive(Clone, Copy)]
struct Worker {
    generation: u32,
    /// Which of the generation's masters forked it.
    refork: u32,
    number: u32,
    state: State,
    /// When it entered that state.
    since: Instant,
    growth: Growth,
    record: Record,
    /// When it was last seen with no request and no WebSocket.
    idle_at: Instant,
    /// Whether it is a candidate of a refork.
    is_chosen: bool,
    is_ruled_out: bool,
    /// Whether it is to leave only to save memory: for a refork, or for lack of demand.
    may_linger: bool,
    /// Whether it has a lock or a port, and so may be a leader with work of its own.
    holds_claim: bool,
}

#[derive(Clone, Copy)]
enum Dismissal {
    Linger,
    Drain,
    Quit,
    Overdue,
    Silent,
    Kill,
}

struct Stop {
    graceful: bool,
    outcome: Result<(), Failure>,
}

impl Generation {
    fn is_candidate(&self) -> bool {
        matches!(self.stage, Stage::Loading | Stage::Starting)
    }

    fn least_workers(&self) -> u32 {
        self.policy.workers.saturating_add_signed(self.extra_workers).clamp(1, MAX_WORKERS)
    }

    fn wanted_workers(&self) -> u32 {
        self.least_workers() + self.demand.numbers.len() as u32
    }

    fn wanted_numbers(&self) -> BTreeSet<u32> {
        (0..self.least_workers()).chain(self.demand.numbers.iter().copied()).collect()
    }

    fn can_fork(&self, now: Instant) -> bool {
        (self.lineage.source != 0 || self.has_master) && self.crashes.allows(now)
    }

    /// Changes the least number of workers. One that was forked on demand may become one of those.
    fn scale(&mut self, by: i32) {
        let least = self.least_workers().saturating_add_signed(by).clamp(1, MAX_WORKERS);
        self.extra_workers = least as i32 - self.policy.workers as i32;
        self.demand.numbers.retain(|&number| number >= least);
    }
}

impl Worker {
    fn new(MasterId { generation, refork }: MasterId, number: u32, since: Instant) -> Self {
        Self {
            generation,
            refork,
            number,
            state: State::Forking,
            since,
            growth: Growth::default(),
            record: Record::default(),
            idle_at: since,
            is_chosen: false,
            is_ruled_out: false,
            may_linger: false,
            holds_claim: false,
        }
    }

    fn master(&self) -> MasterId {
        MasterId { generation: self.generation, refork: self.refork }
    }
}

impl Supervision {
    pub(crate) fn new(policy: Policy, now: Instant) -> Self {
        Self {
            generations: BTreeMap::new(),
            workers: BTreeMap::new(),
            policy,
            started: 0,
            reload_wanted: false,
            master_failures: Backoff::default(),
            stop: None,
            actions: Vec::new(),
            now,
        }
    }

    pub(crate) fn handle(&mut self, event: Event, now: Instant) -> Vec<Action> {
        self.now = now;
        self.record(event);
        self.plan();
        std::mem::take(&mut self.actions)
    }

    /// Each worker's slot and state.
    pub(crate) fn states(&self) -> impl Iterator<Item = (usize, State)> {
        self.workers.iter().map(|(&slot, worker)| (slot, worker.state))
    }

    /// Whether a new connection would be served.
    pub(crate) fn is_ready(&self) -> bool {
        self.current().is_some() && self.workers.values().any(|worker| worker.state.accepts())
    }

    /// Whether a reload has been asked for, and cannot start yet.
    pub(crate) fn has_reload_waiting(&self) -> bool {
        self.reload_wanted && self.stop.is_none()
    }

    fn record(&mut self, event: Event) {
        match event {
            Event::Tick => {}
            Event::Reload => self.reload_wanted = true,
            Event::Stop => self.begin_stop(true, Ok(())),
            Event::Quit => self.begin_stop(false, Ok(())),
            Event::Scale(by) => self.generations.values_mut().for_each(|it| it.scale(by)),
            Event::Configured { generation, policy } => {
                if let Some(generation) = self.generations.get_mut(&generation) {
                    generation.policy = policy;
                }
            }
            Event::WorkersLoad { generation } => {
                self.generations.entry(generation).and_modify(|it| it.workers_load = true);
            }
            Event::Capped { generation, workers } => {
                self.generations.entry(generation).and_modify(|it| it.policy.workers = workers);
            }
            Event::Claimed { slot, claim } => {
                let Some(worker) = self.workers.get_mut(&slot) else { return };
                worker.holds_claim = claim == Claim::Held;
                let generation = worker.generation;
                let has_predecessor = self.has_predecessor(generation);
                if let Some(it) = self.generations.get(&generation)
                    && !it.is_exclusive
                    && it.policy.refork_after.is_on()
                {
                    self.actions.push(Action::Refork(Refork::Exclusive { generation }));
                }
                if let Some(generation) = self.generations.get_mut(&generation) {
                    generation.is_exclusive = true;
                    generation.lost_to_predecessor |= claim == Claim::Lost && has_predecessor;
                }
            }
            Event::Loaded { generation } => {
                if let Some(generation) = self.generations.get_mut(&generation)
                    && generation.stage == Stage::Loading
                {
                    generation.stage = Stage::Starting;
                }
            }
            Event::LoadFailed { generation, failure } => self.master_failed(generation, failure),
            Event::MasterNotStarted { generation, failure } => {
                self.master_gone(generation, failure)
            }
            Event::MasterExited { generation, ending } => {
                let failure = Failure::new(format!("the master {ending} before it was ready"));
                self.master_gone(generation, failure);
            }
            Event::Forked { slot } => self.advance(slot, State::Starting),
            Event::Serving { slot } => self.advance(slot, State::Serving),
            Event::Spent { slot } => self.reached_limit(slot),
            Event::Draining { slot } => {
                self.worker_leaving(slot, "was told to stop");
                self.advance(slot, State::Draining);
            }
            Event::Silent { slot, silence } => self.silent(slot, silence),
            Event::WorkerFailed { slot, failure } => {
                if let Some(worker) = self.workers.get(&slot) {
                    self.reject(worker.generation, failure);
                }
            }
            Event::WorkerExited { slot, ending } => {
                self.worker_leaving(slot, ending);
                self.release(slot, ending);
            }
            Event::Measured(readings) => readings.into_iter().for_each(|it| self.observe(it)),
            Event::Watched(readings) => self.watch(readings),
            Event::Load(load) => self.follow_load(&load),
            Event::RuledOut { slot } => {
                self.workers.entry(slot).and_modify(|worker| worker.is_ruled_out = true);
            }
            Event::Drained { slot } => self.drained(slot),
            Event::Refused { slot, failure } => self.refused(slot, failure.cause()),
            Event::Promoted { slot, master } => self.promoted(slot, master),
            Event::PromotedMasterExited { master, ending } => {
                self.promoted_master_exited(master, ending);
            }
        }
    }

    fn begin_stop(&mut self, graceful: bool, outcome: Result<(), Failure>) {
        match &mut self.stop {
            Some(stop) => stop.graceful &= graceful,
            None => {
                self.stop = Some(Stop { graceful, outcome });
                self.actions.push(Action::Stopping);
            }
        }
    }

    /// A master that has reported a failure obeys no more orders.
    fn master_failed(&mut self, number: u32, failure: Failure) {
        if self.current() == Some(number) {
            self.actions.push(Action::KillMaster { generation: number });
        }
        self.reject(number, failure);
    }

    /// Its workers serve on, as the supervisor's children, until a new generation is ready.
    fn master_gone(&mut self, number: u32, failure: Failure) {
        let Some(generation) = self.generations.get_mut(&number) else { return };
        generation.has_master = false;
        if generation.stage == Stage::Current {
            self.master_failures.fail(self.now);
        }
        self.reject(number, failure);
        self.cancel_forks(MasterId::first(number));
    }

    /// Frees the slots of workers that `master` will now never fork.
    fn cancel_forks(&mut self, master: MasterId) {
        let is_awaited =
            |worker: &Worker| worker.master() == master && worker.state == State::Forking;
        for slot in self.slots_of(master.generation, is_awaited) {
            self.release(slot, Ending::default());
        }
    }

    /// A master has not carried out an order to fork.
    fn kill_stuck(&mut self, master: MasterId) {
        match master.refork {
            0 => self.actions.push(Action::KillMaster { generation: master.generation }),
            _ => self.abandon(master, "it has stopped forking".into()),
        }
    }

    fn silent(&mut self, slot: usize, silence: Duration) {
        let Some(worker) = self.workers.get(&slot) else { return };
        let (generation, state) = (worker.generation, worker.state);
        let Generation { policy, workers_load, .. } = &self.generations[&generation];
        let is_loading = *workers_load && state == State::Starting;
        let timeout = if is_loading { policy.load_timeout } else { policy.timeout };
        if timeout.is_none_or(|timeout| silence.saturating_sub(HEARTBEAT) <= timeout) {
            return;
        }
        if state == State::Forking {
            self.kill_stuck(worker.master());
        } else if state != State::Promoting {
            self.dismiss(slot, Dismissal::Silent);
            let message = "a worker was silent for --timeout before the generation was ready";
            self.reject(generation, Failure::new(message));
        }
    }

    /// A refork's patience does not lift a worker's limits.
    fn reached_limit(&mut self, slot: usize) {
        match self.workers.get(&slot) {
            Some(worker) if worker.state == State::Lingering => {
                self.dismiss(slot, Dismissal::Drain)
            }
            _ => self.advance(slot, State::Spent),
        }
    }

    /// A worker is leaving. That is a mishap, unless it was dismissed.
    fn worker_leaving(&mut self, slot: usize, how: impl Display) {
        let Some(&Worker { generation: number, state, since, .. }) = self.workers.get(&slot) else {
            return;
        };
        if state >= State::Lingering {
            return;
        }
        self.reject(number, Failure::new(format!("a worker {how} as it started")));
        let had_settled = state.accepts() && self.now - since >= SETTLED;
        if !had_settled
            && let Some(generation) = self.generations.get_mut(&number)
            && generation.stage == Stage::Current
        {
            let wait = generation.crashes.fail(self.now);
            if !wait.is_zero() {
                self.actions.push(Action::BackOff { generation: number, wait });
            }
        }
    }

    /// Gives up on a generation, if it has not served yet. If none has, the server ends.
    fn reject(&mut self, number: u32, failure: Failure) {
        if !self.generations.get(&number).is_some_and(Generation::is_candidate) {
            return;
        }
        self.retire(number);
        if self.current().is_some() {
            self.master_failures.fail(self.now);
            self.actions.push(Action::Reject { generation: number, failure });
        } else {
            self.begin_stop(false, Err(failure));
        }
    }

    fn retire(&mut self, number: u32) {
        if let Some(generation) = self.generations.get_mut(&number)
            && !matches!(generation.stage, Stage::Retired | Stage::Ended)
        {
            generation.stage = Stage::Retired;
            self.withdraw_candidate(number);
            self.actions.push(Action::Retire { generation: number });
        }
    }

    fn release(&mut self, slot: usize, ending: Ending) {
        self.refused(slot, format!("it {ending}"));
        let Some(worker) = self.workers.remove(&slot) else { return };
        let expected = worker.state >= State::Lingering && ending.code() == Some(0);
        self.actions.push(Action::Release { slot, ending, expected });
        if !expected {
            self.count_death(worker.master());
        }
    }

    /// Moves a worker on to `state`, unless it is there or past it.
    fn advance(&mut self, slot: usize, state: State) {
        if let Some(worker) = self.workers.get_mut(&slot).filter(|worker| worker.state < state) {
            (worker.state, worker.since) = (state, self.now);
            // Its app hears of the stop, and no new worker may inherit that.
            worker.is_chosen &= state != State::Draining;
        }
    }

    /// Signals a worker once, if its pid is known and it has not been told worse.
    fn dismiss(&mut self, slot: usize, why: Dismissal) {
        use Signal::{SIGABRT, SIGINT, SIGKILL, SIGTERM};
        let (state, signal, reason) = match why {
            Dismissal::Linger => (State::Lingering, SIGTERM, None),
            Dismissal::Drain => (State::Draining, SIGTERM, None),
            Dismissal::Quit => (State::Dying, SIGINT, None),
            Dismissal::Overdue => {
                (State::Dying, SIGINT, Some("a worker outlasted --graceful-timeout"))
            }
            Dismissal::Silent => (State::Dying, SIGABRT, Some("a worker was silent for --timeout")),
            Dismissal::Kill => (State::Killed, SIGKILL, Some("killing a worker that has not left")),
        };
        if (State::Starting..state).contains(&self.workers[&slot].state) {
            self.advance(slot, state);
            self.actions.push(Action::Signal { slot, signal, reason });
        }
    }

    fn current(&self) -> Option<u32> {
        let mut generations = self.generations.iter();
        generations.find(|(_, generation)| generation.stage == Stage::Current).map(|(&n, _)| n)
    }

    fn has_predecessor(&self, generation: u32) -> bool {
        self.generations.range(..generation).next().is_some()
    }

    fn slots_of(&self, generation: u32, wanted: impl Fn(&Worker) -> bool) -> Vec<usize> {
        let workers = self.workers.iter().filter(|(_, worker)| worker.generation == generation);
        workers.filter(|(_, worker)| wanted(worker)).map(|(&slot, _)| slot).collect()
    }
}
