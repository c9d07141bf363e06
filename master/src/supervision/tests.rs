//! Supervision in a simulated world, where news comes late and in any order, and things die.

mod demand;
mod refork_safety;
mod reforks;

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use fastrand::Rng;
use nix::sys::signal::Signal;

use super::plan::{DRAINING_AT_ONCE, MAX_GENERATIONS};
use super::{Action, Claim, Ending, Event, Failure, MasterId, Policy, State, Supervision};
use crate::ReforkAfter;

const WORKERS: u32 = 3;
const POLICY: Policy = Policy {
    workers: WORKERS,
    max_workers: None,
    worker_idle_timeout: Duration::from_secs(30),
    timeout: Some(Duration::from_secs(30)),
    graceful_timeout: Duration::from_secs(30),
    load_timeout: Some(Duration::from_secs(300)),
    refork_after: ReforkAfter::Off,
};

struct World {
    supervision: Supervision,
    now: Instant,
    rng: Rng,
    policy: Policy,
    /// The first master of each generation.
    masters: BTreeSet<u32>,
    promoted: BTreeSet<MasterId>,
    /// Generations by slot.
    workers: BTreeMap<usize, u32>,
    /// What each process will do next, last first.
    news: BTreeMap<Process, Vec<Event>>,
    /// Whether workers that are told to drain have connections that never end.
    drains_hang: bool,
    /// Of candidates, how many in a hundred refuse.
    refusals: u8,
    actions: Vec<Action>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Process {
    Master(u32),
    Promoted(MasterId),
    Worker(usize),
}

fn ending(wait_status: i32) -> Ending {
    Ending(Some(ExitStatus::from_raw(wait_status)))
}

impl World {
    /// With its first generation serving.
    fn new(seed: u64) -> Self {
        Self::with(POLICY, seed)
    }

    fn with(policy: Policy, seed: u64) -> Self {
        let (now, rng) = (Instant::now(), Rng::with_seed(seed));
        let (masters, promoted, workers, news, drains_hang, refusals, actions) = Default::default();
        let supervision = Supervision::new(policy.clone(), now);
        let mut world = Self {
            supervision,
            now,
            rng,
            policy,
            masters,
            promoted,
            workers,
            news,
            drains_hang,
            refusals,
            actions,
        };
        world.send(Event::Tick);
        world.settle();
        world
    }

    fn send(&mut self, event: Event) {
        for action in self.supervision.handle(event, self.now) {
            self.obey(&action);
            self.actions.push(action);
        }
        assert!(self.masters.len() <= MAX_GENERATIONS);
    }

    fn obey(&mut self, action: &Action) {
        match *action {
            Action::StartMaster { generation, .. } => {
                assert!(self.masters.insert(generation));
                let configured = Event::Configured { generation, policy: self.policy.clone() };
                let life = vec![Event::Loaded { generation }, configured];
                self.news.insert(Process::Master(generation), life);
            }
            Action::Fork { generation, refork, slot, .. } => {
                assert!(refork == 0 || self.promoted.contains(&MasterId { generation, refork }));
                assert_eq!(self.workers.insert(slot, generation), None, "the slot is taken");
                let life = vec![Event::Serving { slot }, Event::Forked { slot }];
                self.news.insert(Process::Worker(slot), life);
            }
            Action::Signal { signal: Signal::SIGTERM, .. } if self.drains_hang => {}
            Action::Signal { slot, signal: Signal::SIGTERM, .. }
                if self.policy.refork_after.is_on() =>
            {
                self.drain(slot);
            }
            Action::Signal { slot, .. } => self.end_worker(slot, 0),
            Action::Refork(ref step) => self.take(step),
            Action::KillMaster { generation } => self.kill_master(generation),
            Action::End { generation } => {
                assert!(!self.workers.values().any(|&of| of == generation), "it still has workers");
                self.kill_master(generation);
                for master in
                    self.promoted.clone().into_iter().filter(|it| it.generation == generation)
                {
                    self.kill_promoted(master);
                }
            }
            Action::Release { slot, .. } => {
                assert!(self.workers.remove(&slot).is_some(), "the slot is free");
                self.news.remove(&Process::Worker(slot));
            }
            Action::Exit(_) => assert!(
                self.masters.is_empty() && self.promoted.is_empty() && self.workers.is_empty()
            ),
            _ => {}
        }
    }

    fn end_worker(&mut self, slot: usize, wait_status: i32) {
        let exit = Event::WorkerExited { slot, ending: ending(wait_status) };
        self.news.insert(Process::Worker(slot), vec![exit]);
    }

    fn kill_master(&mut self, generation: u32) {
        if self.masters.contains(&generation) {
            let exit = Event::MasterExited { generation, ending: ending(9) };
            self.news.insert(Process::Master(generation), vec![exit]);
        }
    }

    /// Delivers one piece of news, if there is any.
    fn step(&mut self) -> bool {
        self.news.retain(|_, events| !events.is_empty());
        let Some(events) = self.rng.choice(self.news.values_mut()) else { return false };
        let event = events.pop().unwrap();
        match &event {
            Event::MasterExited { generation, .. } => drop(self.masters.remove(generation)),
            Event::PromotedMasterExited { master, .. } => drop(self.promoted.remove(master)),
            _ => {}
        }
        self.send(event);
        true
    }

    fn settle(&mut self) {
        assert!((0..10_000).any(|_| !self.step()), "it never comes to rest");
    }

    fn wait(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.now += Duration::from_secs(1);
            self.send(Event::Tick);
            self.settle();
        }
    }

    fn slots(&self, wanted: impl Fn(State) -> bool) -> Vec<usize> {
        self.supervision
            .states()
            .filter(|&(_, state)| wanted(state))
            .map(|(slot, _)| slot)
            .collect()
    }

    fn slot_in(&self, generation: u32) -> usize {
        *self.workers.iter().find(|&(_, &of)| of == generation).unwrap().0
    }

    /// Half of them have workers on demand.
    fn of_either_kind(seed: u64) -> Self {
        Self::with(Policy { max_workers: (seed % 4 < 2).then_some(8), ..POLICY }, seed)
    }

    fn do_something_on_purpose(&mut self) {
        match (self.rng.u8(..12), self.rng.choice(self.slots(State::accepts))) {
            (0, _) => self.send(Event::Reload),
            (1, _) => self.send(Event::Scale(1)),
            (2, _) => self.send(Event::Scale(-1)),
            (3 | 4, Some(slot)) => self.send(Event::Spent { slot }),
            (5, _) => self.have_any_load(),
            _ => drop(self.step()),
        }
    }

    fn break_something(&mut self) {
        let (slot, generation) =
            (self.rng.choice(self.workers.keys()), self.rng.choice(&self.masters));
        match (self.rng.u8(..6), slot.copied(), generation.copied()) {
            (0, Some(slot), _) => self.end_worker(slot, 9),
            (1, Some(slot), _) => self.send(Event::Silent { slot, silence: Duration::MAX }),
            (2, _, Some(generation)) => self.kill_master(generation),
            (3, _, Some(generation)) => {
                self.send(Event::LoadFailed { generation, failure: Failure::new("broken") });
            }
            (4, Some(slot), _) if self.slots(State::accepts).contains(&slot) => {
                self.send(Event::Draining { slot });
            }
            _ => {
                self.now += Duration::from_millis(self.rng.u64(..3000));
                self.send(Event::Tick);
            }
        }
    }
}

#[test]
fn an_exclusive_worker_leaves_before_its_replacement_starts_and_one_at_a_time() {
    for seed in 0..50 {
        let mut world = World::new(seed);
        world.send(Event::Claimed { slot: 0, claim: Claim::Held });
        world.slots(State::accepts).into_iter().for_each(|slot| world.send(Event::Spent { slot }));
        while world.step() {
            assert!(world.workers.len() <= WORKERS as usize);
            assert!(world.slots(State::accepts).len() >= WORKERS as usize - 1);
        }
        assert_eq!(world.slots(|state| state == State::Serving).len(), WORKERS as usize);
    }
}

#[test]
fn a_claim_that_was_lost_to_the_old_generation_is_made_once_more_when_that_has_gone() {
    let forks = |world: &World| {
        world.actions.iter().filter(|it| matches!(it, Action::Fork { generation: 2, .. })).count()
    };
    for seed in 0..50 {
        let mut world = World::new(seed);
        world.drains_hang = true;
        world.send(Event::Reload);
        while forks(&world) == 0 {
            world.step();
        }
        world.send(Event::Claimed { slot: world.slot_in(2), claim: Claim::Lost });
        world.wait(2);
        assert_eq!(forks(&world), WORKERS as usize);
        world.drains_hang = false;
        world.wait(40);
        world.send(Event::Claimed { slot: world.slot_in(2), claim: Claim::Lost });
        world.wait(2);
        assert_eq!(forks(&world), WORKERS as usize + 1);
    }
}

#[test]
fn whatever_is_done_on_purpose_some_worker_accepts() {
    for seed in 0..200 {
        let mut world = World::of_either_kind(seed);
        for _ in 0..300 {
            world.do_something_on_purpose();
            assert!(world.supervision.is_ready(), "seed {seed}");
        }
        let is_mishap = |action: &Action| {
            matches!(action, Action::Release { expected: false, .. } | Action::Reject { .. })
        };
        assert!(!world.actions.iter().any(is_mishap), "seed {seed}");
    }
}

#[test]
fn whatever_breaks_one_whole_generation_serves_in_the_end() {
    for seed in 0..200 {
        let mut world = World::of_either_kind(seed);
        for _ in 0..100 {
            world.break_something();
            (0..3).for_each(|_| world.do_something_on_purpose());
        }
        world.wait(60);
        let wanted = world.supervision.generations.values().map(|it| it.wanted_workers() as usize);
        let serving = world.slots(|state| state == State::Serving).len();
        assert_eq!(Vec::from_iter(wanted), [serving], "seed {seed}");
        assert_eq!((world.masters.len(), world.workers.len()), (1, serving), "seed {seed}");
    }
}

#[test]
fn a_stop_at_any_moment_ends_everything_in_time() {
    for seed in 0..200 {
        let mut world = World::of_either_kind(seed);
        world.drains_hang = seed % 3 == 0;
        for _ in 0..seed {
            world.break_something();
            (0..3).for_each(|_| world.do_something_on_purpose());
        }
        let is_graceful = seed % 2 == 0;
        world.send(if is_graceful { Event::Stop } else { Event::Quit });
        world.actions.clear();
        world.send(Event::Reload);
        world.settle();
        world.wait(if is_graceful { 31 } else { 0 });
        assert_eq!(world.actions.last(), Some(&Action::Exit(Ok(()))), "seed {seed}");
        let starts = |it: &Action| matches!(it, Action::Fork { .. } | Action::StartMaster { .. });
        assert!(!world.actions.iter().any(starts), "seed {seed}");
    }
}

#[test]
fn recycling_waits_while_too_many_drain() {
    let mut world = World::new(0);
    world.drains_hang = true;
    for _ in 0..20 {
        world.slots(State::accepts).into_iter().for_each(|slot| world.send(Event::Spent { slot }));
        world.settle();
    }
    assert_eq!(world.slots(|state| state == State::Draining).len(), DRAINING_AT_ONCE as usize);
    assert_eq!(world.slots(|state| state == State::Spent).len(), WORKERS as usize);

    world.wait(70);
    assert_eq!(world.slots(|state| state == State::Serving).len(), world.workers.len());
}

#[test]
fn reloads_wait_while_too_many_generations_drain() {
    let mut world = World::new(0);
    world.drains_hang = true;
    for _ in 0..10 {
        world.send(Event::Reload);
        world.settle();
    }
    assert_eq!(world.supervision.current(), Some(MAX_GENERATIONS as u32));
    world.wait(70);
    assert_eq!(Vec::from_iter(world.masters), [MAX_GENERATIONS as u32 + 1]);
}

#[test]
fn only_workers_that_die_young_are_replaced_slowly() {
    for (lifetime, backs_off) in [(0, true), (1, false)] {
        let mut world = World::new(0);
        for _ in 0..3 {
            world.wait(lifetime);
            world.end_worker(world.slots(State::accepts)[0], 11);
            world.settle();
        }
        assert_eq!(world.slots(State::accepts).len() < WORKERS as usize, backs_off);
    }
}
