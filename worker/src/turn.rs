//! Whose turn it is to accept.
//!
//! All workers wake for a new connection, and the quickest would take most of them. So a worker
//! leaves it to a peer that holds fewer, but only for a moment: that peer may be stuck.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use crate::scoreboard::{Availability, Slot};
use crate::state::WorkerState;

/// How long a connection waits for a less busy worker that accepts nothing.
const PATIENCE: Duration = Duration::from_millis(40);
/// The most of that which passes between two looks. A worker that has had no CPU for longer cannot
/// tell that its peer has had any.
const LONGEST_STEP: Duration = Duration::from_millis(10);

/// How many connections it counts for to be busy, in a worker that can relay its requests. Being
/// busy passes and a connection stays, so the one free worker must not take the whole of a burst.
const BUSY_HANDICAP: u64 = 2;

/// One listener's memory of the peer that it has been waiting for.
#[derive(Default)]
pub(crate) struct Turn(Option<Wait>);

struct Wait {
    peer: &'static Slot,
    accepted: u64,
    waited: Duration,
    last_look: Instant,
}

impl Turn {
    /// Whether this worker should take the connection that is waiting.
    pub(crate) fn is_ours(&mut self, worker: &WorkerState) -> bool {
        let Some(peer) = less_busy_peer(worker) else {
            self.0 = None;
            return true;
        };
        let accepted = peer.accepted.get();
        let now = Instant::now();
        match &mut self.0 {
            Some(wait) if std::ptr::eq(wait.peer, peer) && wait.accepted == accepted => {
                wait.waited += LONGEST_STEP.min(now - std::mem::replace(&mut wait.last_look, now));
                if wait.waited > PATIENCE {
                    // No worker waits for it again until it has run.
                    peer.show(Availability::Absent);
                    self.0 = None;
                }
            }
            _ => self.0 = Some(Wait { peer, accepted, waited: Duration::ZERO, last_look: now }),
        }
        false
    }

    /// Nothing is waiting any more.
    pub(crate) fn pass(&mut self) {
        self.0 = None;
    }
}

fn less_busy_peer(worker: &WorkerState) -> Option<&'static Slot> {
    // Lower is better placed: first by having room, then by being free, then by connections.
    let can_relay = worker.app.takes_relayed();
    let standing = |slot: &Slot, slack: fn(u64) -> u64| {
        let connections = slot.connections.get();
        let is_full = connections >= worker.limits.max_connections.into();
        let (availability, handicap) = match slot.availability() {
            Availability::Busy if can_relay => (Availability::Free, BUSY_HANDICAP),
            availability => (availability, 0),
        };
        (is_full, Reverse(availability), connections + slack(connections) + handicap)
    };
    let peers = worker.scoreboard.used().filter(|&slot| !std::ptr::eq(slot, worker.slot));
    let best = (peers.filter(|slot| slot.availability() != Availability::Absent))
        .min_by_key(|slot| standing(slot, |_| 0))?;
    // The slack lets a burst be taken in runs, not strictly in turn.
    (standing(best, |connections| connections / 4) < standing(worker.slot, |_| 0)).then_some(best)
}
