//! A worker's life: start the runtime, beat, and drain.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::OwnedFd;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::spawn_local;
use tokio::time::MissedTickBehavior;

use crate::accept::Listener;
use crate::readiness::Watched;
use crate::scoreboard::{Availability, HEARTBEAT, Scoreboard, Slot};
use crate::{AccessLog, App, CollectorStats, Limits, Peer, Request, Response};

/// What a worker needs in order to serve.
pub struct Worker {
    /// Listening sockets, shared with the other workers.
    pub listeners: Vec<OwnedFd>,
    /// What to refuse.
    pub limits: Limits,
    /// Where it counts, and sees how busy its peers are.
    pub scoreboard: Scoreboard,
    /// Its place on the scoreboard.
    pub slot: usize,
    /// The number of requests after which it gives [`Notice::Spent`].
    pub request_quota: Option<u64>,
    /// Where each request is logged.
    pub access_log: Option<AccessLog>,
    /// When this is readable, the worker finishes its connections and returns.
    pub drain: Option<OwnedFd>,
    /// When this is readable, the worker returns at once.
    pub quit: Option<OwnedFd>,
    /// Called with each notice.
    pub notify: Box<dyn Fn(Notice) + Send>,
}

/// What a worker tells whoever started it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// It accepts connections.
    Serving,
    /// It has served its quota, and serves on until it is told to drain.
    Spent,
    /// It accepts no more.
    Draining,
}

impl Worker {
    /// Serves `app` on this thread, and gives it back when told to stop.
    pub fn serve<A: App>(self, app: A) -> io::Result<A> {
        let app = Rc::new(app);
        self.run(app.clone())?;
        Ok(Rc::into_inner(app).expect("every task ended with the runtime"))
    }

    fn run(self, app: Rc<dyn Handler>) -> io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build_local(Default::default())?;
        let shift = Rc::new(Shift {
            app,
            limits: self.limits,
            scoreboard: self.scoreboard,
            slot: self.scoreboard.slot(self.slot),
            request_quota: self.request_quota,
            access_log: self.access_log.map(RefCell::new),
            notify: self.notify,
            draining: Cell::new(false),
            drain_began: Notify::new(),
            connection_closed: Notify::new(),
        });
        let outcome = runtime.block_on(async {
            spawn_local(shift.clone().beat());
            tokio::select! {
                drained = shift.clone().serve_until(self.listeners, self.drain) => drained,
                quit = readable(self.quit) => quit,
            }
        });
        // A blocking task that the app left running must not hold the worker up.
        runtime.shutdown_background();
        shift.publish();
        outcome
    }
}

/// The state that a worker's tasks share.
pub(crate) struct Shift {
    pub(crate) app: Rc<dyn Handler>,
    pub(crate) limits: Limits,
    pub(crate) scoreboard: Scoreboard,
    pub(crate) slot: &'static Slot,
    pub(crate) access_log: Option<RefCell<AccessLog>>,
    pub(crate) connection_closed: Notify,
    request_quota: Option<u64>,
    notify: Box<dyn Fn(Notice)>,
    draining: Cell<bool>,
    drain_began: Notify,
}

impl Shift {
    pub(crate) fn is_draining(&self) -> bool {
        self.draining.get()
    }

    /// Waits until the worker drains.
    pub(crate) async fn drain_began(&self) {
        if !self.is_draining() {
            self.drain_began.notified().await;
        }
    }

    pub(crate) fn count_request(&self) {
        self.slot.requests.add(1);
        if Some(self.slot.requests.get()) == self.request_quota {
            (self.notify)(Notice::Spent);
        }
    }

    async fn serve_until(
        self: Rc<Self>,
        listeners: Vec<OwnedFd>,
        drain: Option<OwnedFd>,
    ) -> io::Result<()> {
        let mut accepting = Vec::new();
        for socket in listeners {
            accepting.push(spawn_local(Listener::new(socket, self.clone())?.accept_until_drain()));
        }
        self.show_availability();
        (self.notify)(Notice::Serving);

        readable(drain).await?;
        self.draining.set(true);
        self.show_availability();
        self.drain_began.notify_waiters();
        (self.notify)(Notice::Draining);
        for listener in accepting {
            listener.await?;
        }
        while self.slot.connections.get() > 0 {
            self.connection_closed.notified().await;
        }
        Ok(())
    }

    async fn beat(self: Rc<Self>) {
        let mut ticks = tokio::time::interval(HEARTBEAT);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            self.slot.beat(self.app.stalled_for());
            self.show_availability();
            self.publish();
        }
    }

    /// Tells peers how far they can leave connections to this worker.
    pub(crate) fn show_availability(&self) {
        self.slot.show(match (self.is_draining(), self.app.is_busy()) {
            (true, _) => Availability::Absent,
            (false, true) => Availability::Busy,
            (false, false) => Availability::Free,
        });
    }

    fn publish(&self) {
        self.slot.publish(self.app.collector_stats());
        if let Some(log) = &self.access_log {
            log.borrow_mut().flush();
        }
    }
}

async fn readable(fd: Option<OwnedFd>) -> io::Result<()> {
    match fd {
        Some(fd) => Watched::new(fd)?.readable().await.map(drop),
        None => std::future::pending().await,
    }
}

/// An [`App`] without its type, so that the HTTP stack is compiled once, here.
pub(crate) trait Handler {
    fn handle<'a>(&'a self, request: Request, peer: &'a Peer) -> Answer<'a>;
    fn collector_stats(&self) -> CollectorStats;
    fn stalled_for(&self) -> Duration;
    fn is_busy(&self) -> bool;
}

type Answer<'a> = Pin<Box<dyn Future<Output = Response> + 'a>>;

impl<A: App> Handler for A {
    fn handle<'a>(&'a self, request: Request, peer: &'a Peer) -> Answer<'a> {
        Box::pin(App::handle(self, request, peer))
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
}
