//! What a worker's tasks share.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;

use crate::drain::Drain;
use crate::scoreboard::{Availability, Scoreboard, Slot};
use crate::{AccessLog, App, CollectorStats, HttpOptions, Limits, Peer, Request, Response, Tls};

/// For how long an app must have made no progress to count as stuck.
const STUCK: Duration = Duration::from_secs(1);

const BEATS_TO_IDLE: u8 = 5;

/// What a worker tells whoever started it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// It accepts connections.
    Serving,
    /// It has served its quota, and serves on until it is told to drain.
    Spent,
    /// Requests have begun to wait for its app.
    Waiting,
    /// It has had no work for a second, after some.
    Idle,
    /// It accepts no more, and has told its app so. One that lingers does not give this.
    Draining,
}

pub(crate) struct WorkerState {
    pub(crate) app: Rc<dyn Handler>,
    pub(crate) limits: Limits,
    pub(crate) http: HttpOptions,
    pub(crate) tls: Option<Tls>,
    pub(crate) scoreboard: Scoreboard,
    pub(crate) slot: &'static Slot,
    pub(crate) access_log: Option<RefCell<AccessLog>>,
    pub(crate) request_quota: Option<u64>,
    pub(crate) notify: Box<dyn Fn(Notice)>,
    pub(crate) drain: Rc<Drain>,
    /// Also when a guest leaves.
    pub(crate) connection_closed: Notify,
    /// Only if workers are forked on demand.
    pub(crate) request_arrived: Option<Notify>,
    /// The heartbeats that have to find it without work before it is idle.
    pub(crate) beats_to_idle: Cell<u8>,
    /// A listener holds a clone while it leaves a client waiting.
    pub(crate) pauses: Rc<()>,
    /// As of the last heartbeat.
    pub(crate) was_stuck: Cell<bool>,
    pub(crate) found_stuck: Notify,
}

impl WorkerState {
    pub(crate) fn note_arrival(&self) {
        self.beats_to_idle.set(BEATS_TO_IDLE);
        self.request_arrived.iter().for_each(Notify::notify_one);
    }

    pub(crate) fn count_request(&self) {
        self.note_arrival();
        self.slot.requests.add(1);
        if Some(self.slot.requests.get()) == self.request_quota {
            (self.notify)(Notice::Spent);
        }
    }

    /// Shows the app's progress, and sees whether it is stuck.
    pub(crate) fn beat(&self) {
        let stalled_for = self.app.stalled_for();
        self.slot.beat(stalled_for);
        // A request joins the app's queue only once its body has come.
        if !stalled_for.is_zero() {
            self.note_arrival();
        } else if self.beats_to_idle.replace(self.beats_to_idle.get().saturating_sub(1)) == 1 {
            (self.notify)(Notice::Idle);
        }
        let was_stuck = self.was_stuck.replace(stalled_for > STUCK && self.app.sheds_when_stuck());
        if self.is_stuck() {
            if !was_stuck {
                tracing::debug!("the app is making no progress, so this worker stops accepting");
            }
            self.found_stuck.notify_waiters();
        }
    }

    /// Whether the app has made no progress for so long that `--timeout` may end the worker. It then
    /// takes no new clients and sheds the ones it has, so that few are left to lose.
    pub(crate) fn is_stuck(&self) -> bool {
        self.was_stuck.get() && self.app.is_busy()
    }

    /// Tells peers how far they can leave connections to this worker.
    pub(crate) fn show_availability(&self) {
        self.slot.show(match (self.drain.has_begun() || self.is_stuck(), self.app.is_busy()) {
            (true, _) => Availability::Absent,
            (false, true) => Availability::Busy,
            (false, false) => Availability::Free,
        });
    }

    pub(crate) fn publish(&self) {
        self.slot.publish(self.app.collector_stats());
        if let Some(log) = &self.access_log {
            log.borrow_mut().flush();
        }
    }
}

/// An [`App`] without its type, so that the HTTP stack is compiled once, here.
pub(crate) trait Handler {
    fn handle<'a>(&'a self, request: Request, peer: &'a Peer) -> Answer<'a>;
    fn cancels_on_close(&self) -> bool;
    fn collector_stats(&self) -> CollectorStats;
    fn stalled_for(&self) -> Duration;
    fn is_busy(&self) -> bool;
    fn workers_short(&self, wait: Duration) -> usize;
    fn sheds_when_stuck(&self) -> bool;
    fn takes_relayed(&self) -> bool;
    fn has_unfinished_calls(&self) -> bool;
    fn drain_began(&self);
}

type Answer<'a> = Pin<Box<dyn Future<Output = Response> + 'a>>;

impl<A: App> Handler for A {
    fn handle<'a>(&'a self, request: Request, peer: &'a Peer) -> Answer<'a> {
        Box::pin(App::handle(self, request, peer))
    }

    fn cancels_on_close(&self) -> bool {
        App::cancels_on_close(self)
    }

    fn collector_stats(&self) -> CollectorStats {
        App::collector_stats(self)
    }

    fn stalled_for(&self) -> Duration {
        App::stalled_for(self)
    }

    fn is_busy(&self) -> bool {
        App::is_busy(self)
    }

    fn workers_short(&self, wait: Duration) -> usize {
        App::workers_short(self, wait)
    }

    fn sheds_when_stuck(&self) -> bool {
        App::sheds_when_stuck(self)
    }

    fn takes_relayed(&self) -> bool {
        App::takes_relayed(self)
    }

    fn has_unfinished_calls(&self) -> bool {
        App::has_unfinished_calls(self)
    }

    fn drain_began(&self) {
        App::drain_began(self);
    }
}
