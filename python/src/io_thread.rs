//! The thread that attends to a worker's sockets while the app has the main one.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use coldfork::{App, CollectorStats, Peer, Request, Response};
use coldfork_worker::Worker;
use coldfork_worker::relay::Siblings;
use pyo3::prelude::*;

use crate::baton::{Baton, EventLoop};
use crate::heap::collector::CollectionTimer;
use crate::http::room;
use crate::mutex::lock;
use crate::signals;
use crate::stacks::{self, Stacks};
use crate::traceback::Explain;

#[pyclass(frozen, module = "coldfork._native")]
pub(crate) struct IoThread {
    /// How long a drain may last before the worker is killed.
    pub(crate) graceful_timeout: Duration,
    pub(crate) baton: Arc<Baton>,
    unstarted: Mutex<Option<(Worker, Vitals)>>,
    running: Mutex<Option<JoinHandle<io::Result<()>>>>,
}

/// What the I/O thread watches for every kind of app. None of it needs the GIL.
pub(crate) struct Vitals {
    pub(crate) collector: Py<CollectionTimer>,
    pub(crate) stacks: Arc<Stacks>,
    /// Called if INT or QUIT has stopped the worker.
    pub(crate) on_interrupt: Option<Py<PyAny>>,
}

impl IoThread {
    pub(crate) fn new(worker: Worker, vitals: Vitals, graceful_timeout: Duration) -> Self {
        let unstarted = Some((worker, vitals)).into();
        Self { graceful_timeout, baton: Arc::default(), unstarted, running: None.into() }
    }

    /// The workers that requests can be relayed to. Ask before the start.
    pub(crate) fn siblings(&self) -> Siblings {
        lock(&self.unstarted).as_ref().expect("the worker has not started").0.siblings()
    }

    /// Begins to accept requests for `front`, which passes them to the app. The thread's last act
    /// is to call `on_end`, whether it has drained, been told to quit, or failed.
    pub(crate) fn start(
        &self,
        front: impl App + Send,
        event_loop: Option<Arc<dyn EventLoop>>,
        on_end: impl FnOnce() + Send + 'static,
    ) -> io::Result<()> {
        let (worker, mut vitals) = lock(&self.unstarted).take().expect("a worker is started once");
        let on_interrupt = vitals.on_interrupt.take();
        let (baton, (is_starting, started)) = (self.baton.clone(), mpsc::channel::<()>());
        let run = move || {
            stacks::take_aborts_here();
            let serve = || {
                let alarm = baton.install(worker.start(Watched { front, vitals })?)?;
                drop(is_starting);
                baton.stand_by(&alarm, event_loop.as_deref())
            };
            let outcome = catch_unwind(AssertUnwindSafe(serve));
            if let Some(hook) = on_interrupt.filter(|_| signals::was_interrupted())
                && let Err(error) = Python::attach(|py| hook.call0(py).explain(py))
            {
                tracing::error!("a hook failed\n{error}");
            }
            room::free_spares();
            on_end();
            outcome.unwrap_or_else(|panic| resume_unwind(panic))
        };
        let thread = std::thread::Builder::new().name("coldfork io".into());
        let spawned = signals::while_blocked(|| thread.spawn(run));
        *lock(&self.running) =
            Some(spawned.map_err(|error| coldfork_master::cannot_start("a thread", error))?);
        // From here on the baton can be taken, unless the start has failed.
        let _ = started.recv();
        Ok(())
    }
}

#[pymethods]
impl IoThread {
    /// Waits for the thread to end, if it was started.
    fn join(&self, py: Python<'_>) -> io::Result<()> {
        let join = |thread: JoinHandle<_>| py.detach(|| thread.join());
        let running = lock(&self.running).take();
        running.map_or(Ok(Ok(())), join).unwrap_or_else(|panic| resume_unwind(panic))
    }
}

struct Watched<A> {
    front: A,
    vitals: Vitals,
}

impl<A: App> App for Watched<A> {
    fn handle(&self, request: Request, peer: &Peer) -> impl Future<Output = Response> {
        self.front.handle(request, peer)
    }

    fn sheds_when_stuck(&self) -> bool {
        true
    }

    fn workers_short(&self, wait: Duration) -> usize {
        self.front.workers_short(wait)
    }

    fn takes_relayed(&self) -> bool {
        self.front.takes_relayed()
    }

    fn collector_stats(&self) -> CollectorStats {
        self.vitals.collector.get().stats()
    }

    fn stalled_for(&self) -> Duration {
        // Each heartbeat asks this, so it comes well within the second between SIGABRT and SIGKILL.
        self.vitals.stacks.obey_abort();
        room::free_spares();
        self.front.stalled_for()
    }

    fn is_busy(&self) -> bool {
        self.front.is_busy()
    }

    fn has_unfinished_calls(&self) -> bool {
        self.front.has_unfinished_calls()
    }

    fn drain_began(&self) {
        self.front.drain_began();
    }

    fn cancels_on_close(&self) -> bool {
        self.front.cancels_on_close()
    }
}
