//! A worker's life: start the runtime, beat, and drain.

use std::cell::{Cell, RefCell};
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::rc::Rc;

use futures_util::FutureExt;
use tokio::sync::{Notify, mpsc};
use tokio::time::MissedTickBehavior;

use crate::accept::Listener;
use crate::relay::{Siblings, inbox};
use crate::scoreboard::{HEARTBEAT, Scoreboard};
use crate::state::{Handler, Notice, WorkerState};
use crate::sys::Watched;
use crate::{AccessLog, App, Engine, HttpOptions, Limits, Tls, spawn};

/// What a worker needs in order to serve.
pub struct Worker {
    /// Listening sockets, shared with the other workers.
    pub listeners: Vec<OwnedFd>,
    /// If set, every listener speaks TLS.
    pub tls: Option<Tls>,
    /// What to refuse.
    pub limits: Limits,
    /// What to expect before a request, and to add to a response.
    pub http: HttpOptions,
    /// Where it counts, and sees how busy its peers are.
    pub scoreboard: Scoreboard,
    /// Its place on the scoreboard.
    pub slot: usize,
    /// The number of requests after which it gives [`Notice::Spent`].
    pub request_quota: Option<u64>,
    /// Whether the supervisor forks more workers when requests wait.
    pub is_on_demand: bool,
    /// Where each request is logged.
    pub access_log: Option<AccessLog>,
    /// When this is readable, the worker finishes its connections and returns. If its slot lets it
    /// [linger](crate::scoreboard::Slot::let_linger), a second byte ends that.
    pub drain: Option<OwnedFd>,
    /// When this is readable, the worker returns at once.
    pub quit: Option<OwnedFd>,
    /// Called with each notice.
    pub notify: Box<dyn Fn(Notice) + Send>,
}

impl Worker {
    /// The workers that its app can relay requests to.
    pub fn siblings(&self) -> Siblings {
        Siblings { scoreboard: self.scoreboard, own: self.scoreboard.slot(self.slot) }
    }

    /// Serves `app` on this thread, and gives it back when told to stop.
    pub fn serve<A: App>(self, app: A) -> io::Result<A> {
        let app = Rc::new(app);
        let mut engine = self.engine(app.clone())?;
        while !engine.has_ended() {
            engine.wait();
        }
        engine.finish()?;
        Ok(Rc::into_inner(app).expect("every task ended with the engine"))
    }

    /// For an app that chooses when the worker runs, and on which thread.
    #[doc(hidden)]
    pub fn start(self, app: impl App) -> io::Result<Engine> {
        self.engine(Rc::new(app))
    }

    fn engine(self, app: Rc<dyn Handler>) -> io::Result<Engine> {
        let worker = Rc::new(WorkerState {
            app,
            limits: self.limits,
            http: self.http,
            tls: self.tls,
            scoreboard: self.scoreboard,
            slot: self.scoreboard.slot(self.slot),
            request_quota: self.request_quota,
            access_log: self.access_log.map(RefCell::new),
            notify: self.notify,
            drain: Rc::default(),
            connection_closed: Notify::new(),
            request_arrived: self.is_on_demand.then(Notify::new),
            beats_to_idle: Cell::new(0),
            pauses: Rc::default(),
            was_stuck: Cell::new(false),
            found_stuck: Notify::new(),
        });
        Engine::new(worker.clone(), async move {
            spawn(beat(worker.clone()));
            spawn(crate::demand::report(worker.clone()));
            tokio::select! {
                drained = serve_until(&worker, self.listeners, self.drain) => drained,
                quit = readable(self.quit) => quit,
            }
        })
    }
}

async fn serve_until(
    worker: &Rc<WorkerState>,
    listeners: Vec<OwnedFd>,
    drain: Option<OwnedFd>,
) -> io::Result<()> {
    // Nothing is sent. The channel closes when the last of those that accept has ended.
    let (is_accepting, mut accepting) = mpsc::channel::<()>(1);
    for socket in listeners {
        let (listener, token) = (Listener::new(socket, worker.clone())?, is_accepting.clone());
        spawn(listener.accept_until_drain().map(|()| drop(token)));
    }
    if worker.app.takes_relayed() {
        let token = is_accepting.clone();
        match inbox::open(worker.clone()) {
            Ok(inbox) => spawn(inbox.map(|()| drop(token))),
            Err(error) => tracing::warn!(
                %error,
                help = "allow the server unix sockets",
                "cannot open the relay, so a request may wait while other workers are free"
            ),
        }
    }
    drop(is_accepting);
    // From the notice on --timeout applies, and the load's time must not count as silence.
    worker.beat();
    worker.show_availability();
    (worker.notify)(Notice::Serving);

    let Some(orders) = drain.map(Watched::new).transpose()? else {
        return std::future::pending().await;
    };
    next_order(&orders).await?;
    let lingers = worker.slot.may_linger();
    worker.drain.announce();
    if !lingers && !worker.limits.drain_delay.is_zero() {
        tokio::time::sleep(worker.limits.drain_delay).await;
    }
    worker.drain.begin();
    worker.show_availability();
    if lingers {
        let finished = async {
            all_closed(worker, &mut accepting).await;
            poll_while(|| worker.app.has_unfinished_calls()).await;
            Ok(())
        };
        tokio::select! {
            biased;
            order = next_order(&orders) => order?,
            // Two signals can arrive as one.
            () = poll_while(|| worker.slot.may_linger()) => {}
            finished = finished => return finished,
        }
    }
    worker.drain.make_urgent();
    (worker.notify)(Notice::Draining);
    worker.app.drain_began();
    all_closed(worker, &mut accepting).await;
    Ok(())
}

async fn all_closed(worker: &WorkerState, accepting: &mut mpsc::Receiver<()>) {
    accepting.recv().await;
    while worker.slot.connections.get() > 0 || worker.slot.guests.get() > 0 {
        worker.connection_closed.notified().await;
    }
}

/// Waits for a byte and takes it, or for the end.
async fn next_order(orders: &Watched) -> io::Result<()> {
    orders.socket().set_nonblocking(true)?;
    loop {
        if let Ok(read) = orders.readable().await?.try_io(|it| it.get_ref().read(&mut [0])) {
            return read.map(drop);
        }
    }
}

async fn poll_while(condition: impl Fn() -> bool) {
    while condition() {
        tokio::time::sleep(HEARTBEAT).await;
    }
}

async fn beat(worker: Rc<WorkerState>) {
    let mut ticks = tokio::time::interval(HEARTBEAT);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        worker.beat();
        worker.show_availability();
        worker.publish();
    }
}

async fn readable(fd: Option<OwnedFd>) -> io::Result<()> {
    match fd {
        Some(fd) => Watched::new(fd)?.readable().await.map(drop),
        None => std::future::pending().await,
    }
}
