//! Reforks in the simulated world.

use super::super::growth::MAX_AUTOMATIC_REFORKS;
use super::super::refork::{MAX_DEATHS, MAX_SETBACKS};
use super::super::{Refork, Usage};
use super::*;

impl World {
    pub(super) fn reforking(after: &str, seed: u64) -> Self {
        let (refork_after, max_workers) = (after.parse().unwrap(), (seed % 2 == 1).then_some(8));
        Self::with(Policy { refork_after, max_workers, ..POLICY }, seed)
    }

    /// A worker that is dead already says no more.
    pub(super) fn drain(&mut self, slot: usize) {
        self.continue_with(slot, vec![Event::Drained { slot }]);
    }

    fn continue_with(&mut self, slot: usize, events: Vec<Event>) {
        let news = self.news.entry(Process::Worker(slot)).or_default();
        if !matches!(news[..], [Event::WorkerExited { .. }]) {
            *news = events;
        }
    }

    fn exit_of(slot: usize) -> Event {
        Event::WorkerExited { slot, ending: ending(0) }
    }

    pub(super) fn take(&mut self, step: &Refork) {
        match *step {
            Refork::LetGo { slot } => self.continue_with(slot, vec![Self::exit_of(slot)]),
            Refork::Promote { slot, .. } if self.rng.u8(..100) < self.refusals => {
                let refusal = Event::Refused { slot, failure: Failure::new("it has a thread") };
                self.continue_with(slot, vec![Self::exit_of(slot), refusal]);
            }
            Refork::Promote { slot, master } => {
                self.continue_with(slot, vec![Event::Promoted { slot, master }]);
            }
            Refork::Promoted { slot, master } => {
                assert_eq!(self.workers.remove(&slot), Some(master.generation));
                assert!(self.promoted.insert(master));
                self.news.remove(&Process::Worker(slot));
            }
            Refork::KillMaster { master } => self.kill_promoted(master),
            _ => {}
        }
    }

    pub(super) fn kill_promoted(&mut self, master: MasterId) {
        let exit = Event::PromotedMasterExited { master, ending: ending(9) };
        self.news.insert(Process::Promoted(master), vec![exit]);
    }

    /// Some worker has now served `requests`, and holds `mebibytes`.
    fn serve(&mut self, requests: u64, mebibytes: u64) {
        if let Some(slot) = self.rng.choice(self.slots(State::accepts)) {
            self.measure(slot, requests, mebibytes);
        }
    }

    pub(super) fn measure(&mut self, slot: usize, requests: u64, mebibytes: u64) {
        let private_bytes = Some(mebibytes << 20);
        self.send(Event::Measured(vec![Usage { slot, requests, private_bytes }]));
    }

    pub(super) fn steps(&self, wanted: impl Fn(&Refork) -> bool) -> usize {
        self.actions.iter().filter(|it| matches!(it, Action::Refork(step) if wanted(step))).count()
    }

    pub(super) fn reforks(&self) -> usize {
        self.steps(|step| matches!(step, Refork::Finished { .. }))
    }

    /// The masters of all workers, as the numbers of their reforks.
    pub(super) fn parents(&self) -> Vec<u32> {
        self.supervision.workers.values().map(|worker| worker.refork).collect()
    }

    fn cause_chaos(&mut self) {
        match (self.rng.u8(..8), self.rng.choice(&self.promoted).copied()) {
            (0, Some(master)) => self.kill_promoted(master),
            (1 | 2, _) => self.break_something(),
            (3, _) => self.do_something_on_purpose(),
            _ => self.serve(10, 40),
        }
        (0..self.rng.u8(..8)).for_each(|_| _ = self.step());
    }
}

#[test]
fn each_number_of_the_list_is_one_refork() {
    let mut world = World::reforking("10,100", 0);
    for (requests, reforks) in [(9, 0), (10, 1), (99, 1), (100, 2), (u64::MAX, 2)] {
        world.serve(requests, 40);
        world.wait(2);
        assert_eq!(world.reforks(), reforks, "after {requests}");
        assert_eq!(world.parents(), [reforks as u32; WORKERS as usize]);
    }
    assert_eq!(Vec::from_iter(world.masters), [1]);
    assert_eq!(Vec::from_iter(world.promoted), [MasterId { generation: 1, refork: 2 }]);
}

#[test]
fn no_refork_leaves_too_few_workers_accepting() {
    let mut reforks = 0;
    for seed in 0..200 {
        let mut world = World::reforking("1,1,1,1", seed);
        world.refusals = 20;
        for _ in 0..300 {
            match (world.rng.u8(..60), world.rng.choice(world.slots(State::accepts))) {
                (0, _) => world.send(Event::Reload),
                (1 | 2, Some(slot)) => world.send(Event::Spent { slot }),
                (3..10, _) => world.serve(1, 40),
                _ => drop(world.step()),
            }
            world.now += Duration::from_millis(200);
            assert!(world.slots(State::accepts).len() >= WORKERS as usize, "seed {seed}");
        }
        reforks += world.reforks();
    }
    assert!(reforks > 500, "{reforks}");
}

#[test]
fn workers_are_replaced_a_few_at_a_time() {
    let policy = Policy { workers: 16, refork_after: "1".parse().unwrap(), ..POLICY };
    let mut world = World::with(policy, 0);
    world.serve(1, 40);
    world.settle();
    world.now += Duration::from_secs(1);
    world.send(Event::Tick);
    while world.step() {
        assert!(world.slots(|state| state < State::Serving).len() <= 4);
    }
    assert_eq!(world.parents(), [1; 16]);
}

#[test]
fn whatever_breaks_during_reforks_one_master_has_all_workers_in_the_end() {
    let (mut reforks, mut fallbacks) = (0, 0);
    for seed in 0..300 {
        let mut world = World::reforking("1,1,1", seed);
        world.refusals = 10;
        (0..200).for_each(|_| world.cause_chaos());
        world.wait(90);
        let [generation] = Vec::from_iter(world.supervision.generations.values())[..] else {
            panic!("seed {seed}");
        };
        let (source, wanted) = (generation.lineage.source, generation.wanted_workers() as usize);
        assert_eq!(world.parents(), vec![source; wanted], "seed {seed}");
        assert_eq!(world.slots(|state| state == State::Serving).len(), wanted, "seed {seed}");
        let masters = (world.masters.len(), world.promoted.len());
        assert_eq!(masters, (1, usize::from(source != 0)), "seed {seed}");
        assert!(!world.supervision.is_reforking(), "seed {seed}");
        reforks += world.reforks();
        fallbacks += world.steps(|step| matches!(step, Refork::FellBack { .. }));
    }
    assert!(reforks > 100 && fallbacks > 100, "{reforks} and {fallbacks}");
}

#[test]
fn a_stop_at_any_step_of_a_refork_ends_everything_in_time() {
    for seed in 0..400 {
        let mut world = World::reforking("1,1,1", seed);
        (0..seed / 8).for_each(|_| world.cause_chaos());
        let is_graceful = seed % 2 == 0;
        world.send(if is_graceful { Event::Stop } else { Event::Quit });
        let before = world.actions.len();
        world.settle();
        world.wait(if is_graceful { 31 } else { 0 });
        assert_eq!(world.actions.last(), Some(&Action::Exit(Ok(()))), "seed {seed}");
        let starts = |action: &Action| {
            matches!(action, Action::Fork { .. } | Action::Refork(Refork::Promote { .. }))
        };
        assert!(!world.actions[before..].iter().any(starts), "seed {seed}");
    }
}

#[test]
fn the_first_master_takes_over_from_one_that_dies_or_whose_workers_do() {
    for master_dies in [true, false] {
        let mut world = World::reforking("1", 0);
        world.serve(1, 40);
        world.wait(2);
        for _ in 0..MAX_DEATHS {
            assert_eq!(world.parents(), [1; WORKERS as usize]);
            if master_dies {
                world.kill_promoted(MasterId { generation: 1, refork: 1 });
                break;
            }
            world.end_worker(world.slots(State::accepts)[0], 11);
            world.wait(2);
        }
        world.wait(2);
        assert_eq!(world.parents(), [0; WORKERS as usize]);
        assert_eq!((Vec::from_iter(world.masters), world.promoted.len()), (vec![1], 0));
    }
}

#[test]
fn a_generation_stops_trying_after_a_few_refusals() {
    let mut world = World::reforking("1", 0);
    world.refusals = 100;
    for _ in 0..20 {
        world.serve(1, 40);
        world.wait(5);
    }
    assert_eq!(world.steps(|step| matches!(step, Refork::Began { .. })), MAX_SETBACKS as usize);
    assert_eq!(world.steps(|step| matches!(step, Refork::GaveUp { .. })), 1);

    world.refusals = 0;
    world.send(Event::Reload);
    world.settle();
    world.serve(1, 40);
    world.wait(2);
    assert_eq!(world.reforks(), 1);
}

#[test]
fn a_worker_that_is_ruled_out_is_passed_over() {
    let mut world = World::reforking("1", 0);
    world.send(Event::RuledOut { slot: 0 });
    world.measure(0, 100, 40);
    assert!(!world.supervision.is_reforking());
    world.measure(1, 1, 40);
    assert!(world.actions.contains(&Action::Refork(Refork::Began { slot: 1 })));
}

#[test]
fn a_promotion_that_hangs_is_given_up_at_the_load_timeout() {
    let mut world = World::reforking("1", 0);
    world.measure(0, 1, 40);
    while world.slots(|state| state == State::Promoting).is_empty() {
        assert!(world.step());
    }
    world.news.remove(&Process::Worker(0));
    world.send(Event::Silent { slot: 0, silence: Duration::MAX });
    world.wait(299);
    assert!(world.supervision.is_reforking());
    world.wait(40);
    assert_eq!(world.slots(|_| true).len(), WORKERS as usize);
    assert_eq!(world.steps(|step| matches!(step, Refork::Refused { .. })), 1);
}

#[test]
fn auto_reforks_for_as_long_as_it_helps() {
    let ever_better = [999, 600, 400, 300, 200, 100, 50, 30, 20];
    let cases = [(&[2][..], 0), (&[40, 39], 1), (&[40, 14], 1), (&[40, 24, 23], 2)];
    for (plateaus, reforks) in cases.into_iter().chain([(&ever_better[..], MAX_AUTOMATIC_REFORKS)])
    {
        let mut world = World::reforking("auto", 0);
        for round in 1..30 {
            let (slot, mebibytes) = (world.slots(State::accepts)[0], plateaus[world.reforks()]);
            world.measure(slot, round * 1000, mebibytes);
            world.wait(2);
        }
        assert_eq!(world.reforks(), reforks, "{plateaus:?}");
    }
}
