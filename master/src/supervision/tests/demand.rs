//! Workers on demand in the simulated world.

use super::super::{Load, Refork, Shortage, Usage};
use super::*;

const MOST: u32 = 12;

impl World {
    fn on_demand(seed: u64) -> Self {
        Self::with(Policy { workers: 1, max_workers: Some(MOST), ..POLICY }, seed)
    }

    /// With so many slow requests at once, on a machine that has all to spare.
    fn load(&mut self, requests: usize) -> Load {
        let mut accepting = self.slots(State::accepts);
        self.rng.shuffle(&mut accepting);
        let free = accepting.split_off(requests.min(accepting.len()));
        Load {
            connected: [].into(),
            workers_short: (requests - accepting.len()) as u32,
            in_use: accepting.into_iter().collect(),
            free: free.into_iter().collect(),
            spare_cpus: 2,
            spare_memory: None,
        }
    }

    pub(super) fn have_any_load(&mut self) {
        let requests = self.rng.usize(..12);
        let load = self.load(requests);
        self.send(Event::Load(load));
    }

    /// The load is read many times a second, and between any two pieces of news.
    fn bear(&mut self, seconds: u64, load: impl Fn(&mut Self) -> Load) {
        for _ in 0..seconds * 20 {
            self.now += Duration::from_millis(50);
            loop {
                let load = load(self);
                self.send(Event::Load(load));
                if !self.step() {
                    break;
                }
            }
        }
    }

    fn bear_requests(&mut self, seconds: u64, requests: usize) {
        self.bear(seconds, |world| world.load(requests));
    }

    fn forks(&self) -> usize {
        self.actions.iter().filter(|it| matches!(it, Action::Fork { .. })).count()
    }
}

#[test]
fn a_burst_gets_a_worker_for_each_request_and_a_trickle_keeps_none_of_them() {
    for seed in 0..4 {
        let mut world = World::on_demand(seed);
        world.bear_requests(1, 7);
        assert_eq!((world.forks(), world.supervision.shortage()), (7, None));
        world.bear_requests(1, 100);
        assert_eq!(world.forks(), MOST as usize);
        assert_eq!(world.supervision.shortage(), Some(Shortage::MaxWorkers));
        world.bear_requests(29, 3);
        assert_eq!(world.workers.len(), MOST as usize);
        world.bear_requests(2, 3);
        assert_eq!(world.workers.len(), 3);
        world.bear_requests(32, 1);
        assert_eq!((world.workers.len(), world.forks()), (1, MOST as usize));
    }
}

#[test]
fn load_that_comes_and_goes_forks_no_more_than_its_peak() {
    let mut world = World::on_demand(0);
    for _ in 0..10 {
        world.bear_requests(1, 6);
        world.bear_requests(25, 0);
    }
    assert_eq!(world.forks(), 6);
}

#[test]
fn none_is_forked_while_one_is_free_or_the_cpus_are_short() {
    let mut world = World::on_demand(0);
    world.bear(1, |world| Load { workers_short: 5, ..world.load(0) });
    world.bear(1, |world| Load { spare_cpus: 0, ..world.load(5) });
    assert_eq!((world.forks(), world.supervision.shortage()), (1, Some(Shortage::Cpus)));
}

#[test]
fn workers_that_have_yet_to_grow_count_against_the_memory_limit() {
    let mut world = World::on_demand(0);
    let private_bytes = Some(50 << 20);
    world.send(Event::Measured(vec![Usage { slot: 0, requests: 1, private_bytes }]));
    world.bear(1, |world| Load { spare_memory: Some(170 << 20), ..world.load(10) });
    assert_eq!((world.forks(), world.supervision.shortage()), (4, Some(Shortage::Memory)));
    world.bear(9, |world| Load { spare_memory: Some(20 << 20), ..world.load(10) });
    assert_eq!(world.forks(), 4);
}

#[test]
fn a_worker_with_a_long_request_or_a_lock_stays_while_the_others_go() {
    let mut world = World::on_demand(0);
    world.bear_requests(1, 8);
    world.send(Event::Claimed { slot: 5, claim: Claim::Held });
    world.bear(31, |world| Load { in_use: [7].into(), ..world.load(0) });
    assert_eq!(world.slots(|_| true), [0, 5, 7]);
}

#[test]
fn a_worker_that_is_let_go_has_no_deadline_and_is_not_waited_for() {
    let mut world = World::on_demand(0);
    world.bear_requests(1, 2);
    world.drains_hang = true;
    world.bear_requests(100, 0);
    world.bear_requests(1, 2);
    let states = Vec::from_iter(world.supervision.states().map(|(_, state)| state));
    assert_eq!(states, [State::Serving, State::Lingering, State::Serving]);
}

#[test]
fn workers_that_linger_count_towards_the_most_until_they_leave() {
    let mut world = World::on_demand(0);
    world.drains_hang = true;
    for _ in 0..3 {
        world.bear_requests(31, 0);
        world.bear_requests(1, 9);
        assert!(world.workers.len() <= MOST as usize);
    }
    assert_eq!(world.supervision.shortage(), Some(Shortage::MaxWorkers));
    world.slots(|it| it == State::Lingering).into_iter().for_each(|it| world.end_worker(it, 0));
    world.bear_requests(1, 9);
    assert_eq!(world.slots(State::accepts).len(), 9);
}

#[test]
fn a_surplus_worker_serves_until_its_connections_have_closed() {
    let mut world = World::on_demand(0);
    world.bear_requests(1, 9);
    let slots = world.slots(State::accepts);
    let last = *slots.last().unwrap();
    world.bear(31, |_| Load { connected: slots.iter().copied().collect(), ..Load::default() });
    assert_eq!(world.slots(State::accepts), slots);
    assert!(world.supervision.is_surplus(last) && !world.supervision.is_surplus(slots[0]));
    world.bear(1, |_| Load::default());
    assert!(!world.slots(State::accepts).contains(&last));
}

#[test]
fn ttin_and_ttou_move_the_least() {
    let mut world = World::on_demand(0);
    world.bear_requests(1, 4);
    world.send(Event::Scale(1));
    world.bear_requests(31, 0);
    assert_eq!((world.workers.len(), world.forks()), (2, 4));
    (0..MOST).for_each(|_| world.send(Event::Scale(1)));
    world.send(Event::Scale(-1));
    world.bear_requests(1, 100);
    assert_eq!(world.supervision.range(), Some((MOST + 1, MOST + 1)));
    assert_eq!(world.workers.len(), MOST as usize + 1);
}

#[test]
fn a_reload_starts_with_the_least_and_grows_by_its_own_settings() {
    let mut world = World::on_demand(0);
    world.bear_requests(1, 8);
    world.policy.max_workers = Some(4);
    world.send(Event::Reload);
    world.bear_requests(1, 8);
    assert!(world.actions.contains(&Action::MakeCurrent { generation: 2, workers: 1 }));
    assert_eq!(Vec::from_iter(world.workers.into_values()), [2; 4]);
}

#[test]
fn workers_that_cannot_start_are_not_forked_at_each_look() {
    let mut world = World::on_demand(0);
    world.bear(20, |world| {
        world
            .slots(|state| state < State::Serving)
            .into_iter()
            .for_each(|it| world.end_worker(it, 256));
        world.load(3)
    });
    assert!(world.forks() < 40, "{}", world.forks());
}

#[test]
fn a_lone_worker_is_reforked_for_the_bursts_to_come_but_not_as_one_builds_up() {
    let policy = Policy { refork_after: ReforkAfter::Auto, ..World::on_demand(0).policy };
    let mut world = World::with(policy, 0);
    let reforks_at = |world: &mut World, requests| {
        world.send(Event::Measured(vec![Usage {
            slot: 0,
            requests,
            private_bytes: Some(30 << 20),
        }]));
        world.actions.iter().any(|it| matches!(it, Action::Refork(Refork::Began { .. })))
    };
    world.bear_requests(1, 2);
    assert!(!reforks_at(&mut world, 100) && !reforks_at(&mut world, 200));
    world.bear_requests(2, 1);
    assert!(reforks_at(&mut world, 300));
}
