//! A worker's life: start the runtime, beat, and drain.

use std::cell::{Cell, RefCell};
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::rc::Rc;

use tokio::sync::Notify;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::MissedTickBehavior;

use crate::accept::Listener;
use crate::relay::{Siblings, inbox};
use crate::scoreboard::{HEARTBEAT, Scoreboard};
use crate::state::{Handler, Notice, WorkerState};
use crate::sys::Watched;
use crate::{AccessLog, App, HttpOptions, Limits, Tls};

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
        self.run(app.clone())?;
        Ok(Rc::into_inner(app).expect("every task ended with the runtime"))
    }

    fn run(self, app: Rc<dyn Handler>) -> io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build_local(Default::default())?;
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
            was_stuck: Cell::new(false),
            found_stuck: Notify::new(),
        });
        let outcome = runtime.block_on(async {
            spawn_local(beat(worker.clone()));
            spawn_local(crate::demand::report(worker.clone()));
            tokio::select! {
                drained = serve_until(&worker, self.listeners, self.drain) => drained,
                quit = readable(self.quit) => quit,
            }
        });
        // A blocking task that the app left running must not hold the worker up.
        runtime.shutdown_background();
        worker.publish();
        outcome
    }
}

async fn serve_until(
    worker: &Rc<WorkerState>,
    listeners: Vec<OwnedFd>,
    drain: Option<OwnedFd>,
) -> io::Result<()> {
    let mut accepting = Vec::new();
    for socket in listeners {
        accepting.push(spawn_local(Listener::new(socket, worker.clone())?.accept_until_drain()));
    }
    if worker.app.takes_relayed() {
        match inbox::open(worker.clone()) {
            Ok(inbox) => accepting.push(spawn_local(inbox)),
            Err(error) => tracing::warn!(
                %error,
                help = "allow the server unix sockets",
                "cannot open the relay, so a request may wait while other workers are free"
            ),
        }
    }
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
            all_closed(worker, &mut accepting).await?;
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
    all_closed(worker, &mut accepting).await
}

async fn all_closed(worker: &WorkerState, accepting: &mut Vec<JoinHandle<()>>) -> io::Result<()> {
    while let Some(listener) = accepting.last_mut() {
        listener.await?;
        accepting.pop();
    }
    while worker.slot.connections.get() > 0 || worker.slot.guests.get() > 0 {
        worker.connection_closed.notified().await;
    }
    Ok(())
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
