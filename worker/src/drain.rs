//! The moment from which a worker takes no new connections.

use std::cell::Cell;

use tokio::sync::Notify;

#[derive(Default)]
pub(crate) struct Drain {
    is_announced: Cell<bool>,
    has_begun: Cell<bool>,
    is_urgent: Cell<bool>,
    waiting: Notify,
}

impl Drain {
    /// It comes `--drain-delay` before the beginning.
    pub(crate) fn announce(&self) {
        self.is_announced.set(true);
    }

    pub(crate) fn is_announced(&self) -> bool {
        self.is_announced.get()
    }

    pub(crate) fn begin(&self) {
        self.has_begun.set(true);
        self.waiting.notify_waiters();
    }

    pub(crate) fn has_begun(&self) -> bool {
        self.has_begun.get()
    }

    /// Waits until it has begun.
    pub(crate) async fn began(&self) {
        if !self.has_begun() {
            self.waiting.notified().await;
        }
    }

    /// From now on it has a deadline. Only a worker that lingers drains without one.
    pub(crate) fn make_urgent(&self) {
        self.is_urgent.set(true);
        self.waiting.notify_waiters();
    }

    /// Waits until it has a deadline.
    pub(crate) async fn became_urgent(&self) {
        while !self.is_urgent.get() {
            self.waiting.notified().await;
        }
    }
}
