//! A refork costs no answer: it waits for long responses, and is undone if its workers fail.

use super::super::probation::TERM;
use super::super::refork::{HEAD_START, LINGERING_AT_ONCE};
use super::super::{Conduct, Record, Refork};
use super::*;

impl World {
    fn lingering(&self) -> Vec<usize> {
        self.slots(|state| state == State::Lingering)
    }

    /// With the first refork over, and every worker that it has replaced still in a response.
    fn with_lingering(workers: u32) -> Self {
        let policy = Policy { workers, refork_after: "1".parse().unwrap(), ..POLICY };
        let mut world = Self::with(policy, 0);
        world.drains_hang = true;
        world.measure(0, 1, 40);
        world.settle();
        world.drain(0);
        world.wait(8);
        assert_eq!((world.reforks(), world.lingering().len()), (1, workers as usize));
        world
    }

    /// Each worker that accepts gives ten answers. `errors` says how many fail, by its refork.
    fn answer(&mut self, errors: impl Fn(u32) -> u64) {
        let read = |slot| {
            let worker = self.supervision.workers[&slot];
            let record = worker.record + Record { answers: 10, errors: errors(worker.refork) };
            Conduct { slot, record, is_occupied: false }
        };
        self.send(Event::Watched(self.slots(State::accepts).into_iter().map(read).collect()));
    }

    fn fallbacks(&self) -> usize {
        self.steps(|step| matches!(step, Refork::FellBack { .. }))
    }
}

#[test]
fn workers_that_a_refork_replaces_have_no_deadline_and_hold_up_no_recycling() {
    let mut world = World::with_lingering(16);
    world.kill_promoted(MasterId { generation: 1, refork: 1 });
    world.send(Event::Scale(-1));
    world.wait(1000);
    assert_eq!((world.lingering().len(), world.slots(State::accepts).len()), (31, 15));

    world.slots(State::accepts).into_iter().for_each(|slot| world.send(Event::Spent { slot }));
    world.settle();
    assert_eq!(world.slots(|state| state == State::Draining).len(), 15);
}

#[test]
fn a_stop_or_a_reload_gives_a_lingering_worker_the_whole_graceful_timeout() {
    for event in [Event::Stop, Event::Reload] {
        let mut world = World::with_lingering(WORKERS);
        world.wait(100);
        let old = world.lingering();
        world.send(event);
        world.settle();
        world.wait(30);
        assert!(old.iter().all(|slot| world.slots(|it| it == State::Draining).contains(slot)));
        world.wait(1);
        assert!(!world.workers.values().any(|&generation| generation == 1));
    }
}

#[test]
fn a_lingering_worker_still_has_its_limits() {
    let mut world = World::with_lingering(WORKERS);
    let [stuck, spent, sound] = world.lingering()[..] else { panic!() };
    world.send(Event::Silent { slot: stuck, silence: Duration::MAX });
    world.send(Event::Spent { slot: spent });
    world.wait(32);
    assert_eq!(world.slots(|state| !state.accepts()), [sound]);
}

#[test]
fn a_worker_with_no_long_response_is_preferred() {
    let mut world = World::reforking("1", 0);
    world.wait(2);
    let read = |slot| Conduct { slot, record: Record::default(), is_occupied: slot != 1 };
    world.send(Event::Watched((0..3).map(read).collect()));
    let usage = |slot| super::super::Usage { slot, requests: 9 - slot as u64, private_bytes: None };
    world.send(Event::Measured((0..3).map(usage).collect()));
    assert!(world.actions.contains(&Action::Refork(Refork::Began { slot: 1 })));
}

#[test]
fn a_few_more_candidates_join_one_that_is_held_and_the_first_to_drain_is_promoted() {
    for winner in 0..LINGERING_AT_ONCE as usize {
        let mut world = World::reforking("1", 0);
        world.drains_hang = true;
        for round in 1..10 {
            world.slots(State::accepts).into_iter().for_each(|slot| world.measure(slot, 1, 40));
            world.settle();
            assert_eq!(world.lingering().len(), round.min(LINGERING_AT_ONCE as usize));
            world.wait(HEAD_START.as_secs());
        }
        let candidates = world.lingering();
        world.send(Event::Drained { slot: candidates[winner] });
        world.send(Event::Drained { slot: candidates[(winner + 1) % candidates.len()] });
        world.wait(8);
        assert_eq!(world.steps(|step| matches!(step, Refork::Promote { .. })), 1);
        assert_eq!(world.steps(|step| matches!(step, Refork::Refused { .. })), 0);
        assert_eq!(world.reforks(), 1);
    }
}

#[test]
fn a_candidate_whose_app_has_heard_of_a_stop_is_not_promoted() {
    let mut world = World::reforking("1", 0);
    world.measure(0, 1, 40);
    world.send(Event::Draining { slot: 0 });
    world.drain(0);
    world.wait(2);
    assert!(world.actions.contains(&Action::Refork(Refork::LetGo { slot: 0 })));
    assert_eq!(world.parents(), [0; WORKERS as usize]);
}

#[test]
fn an_exclusive_generation_is_not_reforked() {
    let mut world = World::reforking("1", 0);
    world.send(Event::Claimed { slot: 0, claim: Claim::Held });
    world.measure(0, 1, 40);
    assert_eq!(world.actions.last(), Some(&Action::Refork(Refork::Exclusive { generation: 1 })));
}

#[test]
fn new_workers_that_fail_are_recalled_while_most_old_ones_serve_and_there_is_no_second_try() {
    for seed in 0..50 {
        let policy = Policy { workers: 8, refork_after: "1".parse().unwrap(), ..POLICY };
        let mut world = World::with(policy, seed);
        world.answer(|_| 0);
        world.measure(0, 1, 40);
        world.settle();
        assert_eq!(world.parents().iter().filter(|&&refork| refork == 0).count(), 6);

        world.answer(|refork| 10 * u64::from(refork));
        assert_eq!((world.fallbacks(), world.slots(State::accepts).len()), (1, 6));
        world.wait(10);
        world.measure(world.slots(State::accepts)[0], 1, 40);
        world.wait(10);
        assert_eq!((world.parents(), world.promoted.len()), (vec![0; 8], 0));
        assert_eq!(world.steps(|step| matches!(step, Refork::GaveUp { .. })), 1);
    }
}

#[test]
fn errors_that_begin_late_count_until_the_probation_is_over() {
    for (seconds, fallbacks) in [(TERM.0.as_secs() - 1, 1), (TERM.0.as_secs() + 1, 0)] {
        let mut world = World::reforking("1", 0);
        (0..100).for_each(|_| world.answer(|_| 0));
        world.measure(0, 1, 40);
        world.settle();
        for _ in 0..seconds {
            world.wait(1);
            world.answer(|_| 0);
        }
        world.answer(|_| 10);
        assert_eq!(world.fallbacks(), fallbacks);
        while world.step() {
            assert!(world.slots(State::accepts).len() >= WORKERS as usize);
        }
        assert_eq!(world.parents(), [1 - fallbacks as u32; WORKERS as usize]);
    }
}

#[test]
fn errors_that_an_app_has_always_had_stop_no_refork() {
    let mut world = World::reforking("1", 0);
    world.answer(|_| 3);
    world.measure(0, 1, 40);
    for _ in 0..100 {
        world.settle();
        world.answer(|_| 3);
    }
    assert_eq!((world.reforks(), world.fallbacks()), (1, 0));
}
