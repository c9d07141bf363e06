//! A worker's part in `--max-workers`: to show what waits, and to leave it where others can take it.
//!
//! An app that relays has its own queue, so the worker shows how much of that waits. Any other app
//! keeps each connection that its worker accepts. So that worker leaves them in the listener's
//! queue until it knows that the app is not held up, and the supervisor watches that queue.

use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::scoreboard::since_boot;
use crate::state::{Notice, WorkerState};

/// A request that has waited for this long is worth another worker.
const WAIT: Duration = Duration::from_millis(3);
/// The time that an app is given to show whether new connections hold it up.
const MOMENT: Duration = Duration::from_millis(1);
/// Many blocked workers that each looked every moment would take the CPU from the new ones.
const LONGEST_PAUSE: Duration = Duration::from_millis(10);

/// Shows how many more workers the app's queue would keep busy, and wakes the supervisor.
pub(crate) async fn report(worker: Rc<WorkerState>) {
    let Some(arrived) = &worker.request_arrived else { return };
    let shown = &worker.slot.workers_short;
    loop {
        if shown.get() == 0 {
            arrived.notified().await;
        }
        tokio::time::sleep(WAIT).await;
        // An event loop that is asked this is also asked to come round, which `Pace` goes by.
        worker.app.stalled_for();
        let (before, now) = (shown.get(), worker.app.workers_short(WAIT) as u64);
        shown.set(now);
        if before == 0 && now > 0 {
            (worker.notify)(Notice::Waiting);
        }
    }
}

/// How fast one listener accepts: one connection in a moment, and twice as many in each next one
/// while its queue lasts. So an app that is merely overloaded starves no new client.
pub(crate) struct Pace {
    moment_began: Instant,
    allowed: u32,
    taken: u32,
    /// Whether it has left a connection waiting in this moment.
    is_behind: bool,
    /// How long the app had made no progress, at the last look.
    stalled: Duration,
}

impl Pace {
    pub(crate) fn new() -> Self {
        let (moment_began, stalled) = (Instant::now(), Duration::ZERO);
        Self { moment_began, allowed: 1, taken: 0, is_behind: false, stalled }
    }

    /// Whether the connection that is waiting may be taken now.
    pub(crate) fn allows(&mut self, worker: &WorkerState) -> bool {
        if worker.request_arrived.is_none() || worker.app.takes_relayed() {
            return true;
        }
        let before = std::mem::replace(&mut self.stalled, worker.app.stalled_for());
        if self.stalled > MOMENT && !(self.is_behind && self.stalled < before) {
            return false;
        }
        worker.slot.came_for_connection.set(since_boot().as_nanos() as u64);
        if self.moment_began.elapsed() >= MOMENT {
            let is_short = self.is_behind && self.taken >= self.allowed;
            let allowed = if is_short { self.allowed.saturating_mul(2) } else { 1 };
            *self = Self { allowed, stalled: self.stalled, ..Self::new() };
        }
        // Those that it has taken may have been answered already.
        self.taken < self.allowed || worker.slot.connections.get() == 0
    }

    pub(crate) fn count(&mut self) {
        self.taken += 1;
    }

    /// It leaves a connection waiting. Returns how soon to look again.
    pub(crate) fn put_off(&mut self) -> Duration {
        self.is_behind = true;
        (self.stalled / 8).min(LONGEST_PAUSE)
    }

    /// Nothing is waiting any more.
    pub(crate) fn pass(&mut self) {
        self.is_behind = false;
    }
}
