//! What the layers of one connection share.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Instant;

use tokio::sync::Notify;

use crate::access_log::Entry;
use crate::activity::Activity;
use crate::body::TakeOver;
use crate::framing::Framing;
use crate::scoreboard::Slot;
use crate::state::WorkerState;
use crate::{Peer, Refusal};

/// The connection counts as open for as long as this lives.
pub(crate) struct Connection {
    pub(crate) worker: Rc<WorkerState>,
    pub(crate) peer: Peer,
    /// Whether it came within `--max-connections`.
    pub(crate) has_room: bool,
    pub(crate) activity: Activity,
    pub(crate) framing: RefCell<Framing>,
    /// When it reaches `--max-connection-age`.
    expires: Option<Instant>,
    /// Tells HTTP/2 that the connection is to take no more requests.
    pub(crate) retired: Notify,
    /// A response has said `Connection: close`.
    pub(crate) closing: Cell<bool>,
    /// The response about to be written has no length and no chunks, as HTTP/1.0 allows.
    pub(crate) close_ends_body: Cell<bool>,
    /// The response about to be written is the last, and is all there.
    pub(crate) is_ending: Cell<bool>,
    /// The response about to be written is more than the socket's buffer takes, and is all made.
    pub(crate) is_long: Cell<bool>,
    /// A response has said `101 Switching Protocols`.
    pub(crate) take_over: Cell<Option<TakeOver>>,
    is_upgraded: Cell<bool>,
}

impl Connection {
    /// Counts the connection at once, so that the next turn at a listener reckons with it.
    pub(crate) fn open(worker: Rc<WorkerState>, peer: Peer) -> Rc<Self> {
        worker.slot.accepted.add(1);
        worker.slot.connections.add(1);
        let (now, age) = (Instant::now(), worker.limits.max_connection_age);
        Rc::new(Self {
            // Clients that came together must not all come back together.
            expires: (!age.is_zero()).then(|| now + age.mul_f64(1.0 - fastrand::f64() / 10.0)),
            retired: Notify::new(),
            peer,
            has_room: worker.slot.connections.get() <= worker.limits.max_connections.into(),
            activity: Activity::new(now),
            framing: Framing::new(worker.limits.max_header_size as usize).into(),
            closing: Cell::new(false),
            close_ends_body: Cell::new(false),
            is_ending: Cell::new(false),
            is_long: Cell::new(false),
            take_over: Cell::new(None),
            is_upgraded: Cell::new(false),
            worker,
        })
    }

    /// Counts it among those that have left HTTP, for the rest of its life.
    pub(crate) fn upgraded(self: &Rc<Self>) -> Rc<Self> {
        self.is_upgraded.set(true);
        self.worker.slot.upgraded.add(1);
        self.clone()
    }

    /// Whether the response to a request that began `then` is to be the last.
    pub(crate) fn is_spent(&self, then: Instant) -> bool {
        self.worker.drain.is_announced()
            || self.worker.slot.is_surplus()
            || self.expires.is_some_and(|expires| expires <= then)
    }

    /// Counts and logs the refusal of a request that never got as far as an exchange.
    pub(crate) fn refused(&self, refusal: Refusal) {
        self.worker.slot.count_refusal(refusal);
        self.worker.slot.count_response(refusal.status());
        if let Some(log) = &self.worker.access_log {
            let entry = Entry::unparsed(self.framing.borrow().request_line(), self.peer);
            log.borrow_mut().record(&entry, Some(refusal.status()), 0, std::time::Duration::ZERO);
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let Slot { connections, upgraded, .. } = self.worker.slot;
        connections.set(connections.get() - 1);
        upgraded.set(upgraded.get() - u64::from(self.is_upgraded.get()));
        self.worker.connection_closed.notify_waiters();
    }
}
