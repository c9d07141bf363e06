//! How a worker's connections and an event loop get each other to run.
//!
//! The loop watches two descriptors. One is readable when a socket is, and the other is an eventfd
//! for any other news. For either it runs a *batch*: it takes the [baton](crate::baton), reads what
//! has come, starts and resumes calls, and sends what they have given.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use pyo3::Python;

use crate::baton::{Baton, EventLoop};
use crate::mutex::lock;

/// A loop that has taken no event for this long needs the I/O thread to stand in.
const AWAY: Duration = Duration::from_micros(500);

/// After this long it is blocked, and others should not wait for it.
const SLOW: Duration = Duration::from_millis(10);

/// The limit on connections does not bound the queue, as a request can outlive its connection.
const MOST_WAITING: usize = 10_000;

/// Carries each new `Call` to the event loop, and news of the calls under way in both directions.
pub(super) struct Bridge<Call> {
    eventfd: EventFd,
    /// Readable when a socket is.
    sockets: Mutex<Option<Arc<OwnedFd>>>,
    baton: Arc<Baton>,
    queues: Mutex<Queues<Call>>,
}

struct Queues<Call> {
    calls: VecDeque<Call>,
    /// The calls whose apps wait for something that has now happened.
    changed: Vec<u64>,
    /// Since when the loop has had something to take, and has not taken it. While this is set, a
    /// batch is under way or the eventfd has been written, so further news needs no signal.
    due_since: Option<Instant>,
    /// More of a batch is to come, so answers may wait for its end.
    holds_back: bool,
    /// The eventfd has yet to be read.
    is_written: bool,
    /// Whether the loop has calls under way. Each heartbeat asks for a batch, which renews this.
    has_running: bool,
    draining: bool,
    closed: bool,
}

impl<Call: Send + 'static> Bridge<Call> {
    pub(super) fn new(baton: Arc<Baton>) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            eventfd: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
            sockets: Mutex::default(),
            baton,
            queues: Mutex::new(Queues {
                calls: VecDeque::new(),
                changed: Vec::new(),
                due_since: None,
                holds_back: false,
                is_written: false,
                has_running: false,
                draining: false,
                closed: false,
            }),
        }))
    }

    // ---- For the connections

    /// Queues a call, unless too many wait.
    pub(super) fn submit(&self, call: Call) -> bool {
        let mut queues = lock(&self.queues);
        let has_room = queues.calls.len() < MOST_WAITING;
        if has_room {
            queues.calls.push_back(call);
            self.signal(&mut queues);
        }
        has_room
    }

    /// Has the loop resume the app of a call.
    pub(super) fn resume(&self, call: u64) {
        let mut queues = lock(&self.queues);
        queues.changed.push(call);
        self.signal(&mut queues);
    }

    /// For how long the loop has not come round. An idle loop is asked to, so that the next answer
    /// is also right if a timer of the app's blocks it.
    pub(super) fn stalled_for(&self) -> Duration {
        let due_for = self.due_for();
        self.nudge();
        // The loop itself may be asking, in a batch that has just begun.
        if due_for > AWAY { due_for } else { Duration::ZERO }
    }

    pub(super) fn is_busy(&self) -> bool {
        self.due_for() > SLOW
    }

    pub(super) fn has_unfinished_calls(&self) -> bool {
        let queues = lock(&self.queues);
        queues.has_running || !queues.calls.is_empty()
    }

    /// Tells the loop that the worker accepts no more connections, and has a deadline.
    pub(super) fn begin_drain(&self) {
        lock(&self.queues).draining = true;
        self.nudge();
    }

    /// Tells the loop that the I/O thread has ended.
    pub(super) fn close(&self) {
        let mut queues = lock(&self.queues);
        queues.closed = true;
        self.write_eventfd(&mut queues);
    }

    fn due_for(&self) -> Duration {
        lock(&self.queues).due_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    fn signal(&self, queues: &mut Queues<Call>) {
        if queues.due_since.is_none() {
            self.write_eventfd(queues);
        }
    }

    fn write_eventfd(&self, queues: &mut Queues<Call>) {
        queues.due_since.get_or_insert_with(Instant::now);
        if !std::mem::replace(&mut queues.is_written, true) {
            // It fails only if the count is at its limit, and then the loop is woken all the same.
            let _ = self.eventfd.write(1);
        }
    }

    // ---- For the event loop

    pub(super) fn descriptor(&self) -> RawFd {
        self.eventfd.as_raw_fd()
    }

    /// The other one to watch. `None` if the worker has ended.
    pub(super) fn open_sockets_descriptor(&self) -> io::Result<Option<RawFd>> {
        let Some(engine) = self.baton.take() else { return Ok(None) };
        Ok(Some(lock(&self.sockets).insert(engine.descriptor()?.into()).as_raw_fd()))
    }

    pub(super) fn close_sockets_descriptor(&self) {
        *lock(&self.sockets) = None;
    }

    /// Starts a batch. Returns how many calls are in it, and the calls to resume.
    ///
    /// What comes later is left for the next batch, so that the loop's other work gets its turn.
    pub(super) fn begin_batch(&self) -> (usize, Vec<u64>) {
        let mut queues = lock(&self.queues);
        queues.due_since = Some(Instant::now());
        if std::mem::take(&mut queues.is_written) {
            let _ = self.eventfd.read();
        }
        drop(queues);
        if let Some(mut engine) = self.baton.take() {
            engine.poll();
            self.baton.vigil.end(engine.note_look());
        }
        let mut queues = lock(&self.queues);
        (queues.calls.len(), std::mem::take(&mut queues.changed))
    }

    /// The next call. If it is the batch's `last`, its answer is not held back.
    pub(super) fn next_call(&self, last: bool) -> Option<Call> {
        let mut queues = lock(&self.queues);
        (queues.due_since, queues.holds_back) = (Some(Instant::now()), !last);
        queues.has_running = true;
        queues.calls.pop_front()
    }

    /// Holds answers back until [`end_batch`](Self::end_batch), for tasks that are about to run.
    pub(super) fn extend_batch(&self) {
        lock(&self.queues).holds_back = true;
    }

    /// Sends what the batch has left. Returns whether the worker drains, or the I/O thread has ended.
    pub(super) fn end_batch(&self, py: Python<'_>, has_running: bool) -> bool {
        let has_more =
            self.baton.take().is_some_and(|mut engine| engine.run() && engine.is_ready());
        let mut queues = lock(&self.queues);
        (queues.due_since, queues.holds_back) = (None, false);
        queues.has_running = has_running;
        if has_more || queues.is_written || queues.has_news() {
            self.signal(&mut queues);
        }
        let (is_leaving, is_idle) = (queues.draining || queues.closed, !queues.is_written);
        drop(queues);
        if is_idle && !has_running && self.baton.vigil.begin() {
            self.stay_awake(py);
        }
        is_leaving
    }

    /// Returns once the loop has something to take, so that it finds that without having slept.
    fn stay_awake(&self, py: Python<'_>) {
        let Some(sockets) = lock(&self.sockets).clone() else { return };
        let mut watched =
            [sockets.as_fd(), self.eventfd.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
        py.detach(|| self.baton.vigil.keep(|| poll(&mut watched, PollTimeout::ZERO) != Ok(0)));
    }

    pub(super) fn is_draining(&self) -> bool {
        lock(&self.queues).draining
    }

    /// Whether the I/O thread has ended, and has left nothing for another batch.
    pub(super) fn has_ended(&self) -> bool {
        let queues = lock(&self.queues);
        queues.closed && !queues.has_news()
    }

    /// Runs a connection's `task`, which has its whole answer: now, or if it `may_wait`, along
    /// with the batch's others.
    pub(super) fn complete(&self, task: Option<Waker>, may_wait: bool) {
        let holds_back = lock(&self.queues).holds_back;
        match may_wait && holds_back && !self.baton.is_look_due() {
            true => self.wake_lazily(task),
            false => self.run(task),
        }
    }

    /// Runs `task` now.
    pub(super) fn run(&self, task: Option<Waker>) {
        task.into_iter().for_each(Waker::wake);
        let has_more = self.baton.take().is_none_or(|mut engine| {
            engine.catch_up();
            engine.is_ready()
        });
        if has_more {
            self.nudge();
            self.baton.keep_alarm_set();
        }
    }

    /// Has `task` run by the end of this round of the loop, so that small writes go together.
    pub(super) fn wake(&self, task: Option<Waker>) {
        self.wake_lazily(task);
        self.nudge();
    }

    /// Has `task` run within a few milliseconds. More is likely to follow for it at once.
    pub(super) fn wake_lazily(&self, task: Option<Waker>) {
        if let Some(task) = task {
            task.wake();
            self.baton.keep_alarm_set();
        }
    }
}

impl<Call: Send + 'static> EventLoop for Bridge<Call> {
    fn nudge(&self) {
        self.signal(&mut lock(&self.queues));
    }

    fn is_away(&self) -> bool {
        self.due_for() > AWAY
    }
}

impl<Call> Queues<Call> {
    fn has_news(&self) -> bool {
        !(self.calls.is_empty() && self.changed.is_empty())
    }
}
