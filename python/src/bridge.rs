//! How the I/O thread and the event loop wake each other.
//!
//! Waking a thread costs more than a small request does, so both directions work in batches:
//!
//! - The loop is woken through one eventfd, by a task that runs only once the I/O thread has read
//!   every request that is ready.
//! - While the loop works through a batch, it holds back the wakers of the connections that it has
//!   answered, for one [`BATCH`]. The app may block at any time, so the I/O thread also looks for
//!   them within [`MOST_DELAY`].

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, Once};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::mutex::lock;

/// How much of the app's time is worth waking the I/O thread for.
const BATCH: Duration = Duration::from_millis(1);

/// Long enough that a stream of quick requests keeps putting the timer off.
const MOST_DELAY: Duration = Duration::from_millis(5);

/// A loop that has taken no event for this long is blocked, and others should not wait for it.
const SLOW: Duration = Duration::from_millis(10);

/// The limit on connections does not bound the queue, as a request can outlive its connection.
const MOST_WAITING: usize = 10_000;

/// Carries each new `Call` to the event loop, and news of the calls under way in both directions.
pub(super) struct Bridge<Call> {
    /// The loop's reader.
    eventfd: EventFd,
    notifier_started: Once,
    queues: Mutex<Queues<Call>>,
}

struct Queues<Call> {
    calls: VecDeque<Call>,
    /// The calls whose apps wait for something that has now happened.
    changed: Vec<u64>,
    /// The I/O thread's tasks for which the loop has something.
    held: Vec<Waker>,
    /// Taken by whoever wakes the notifier, so that it is woken once.
    notifier: Option<Waker>,
    /// Whether the notifier will run within [`MOST_DELAY`] without being woken.
    timer_set: bool,
    /// The eventfd has been written, and the loop has yet to find the queues empty.
    signalled: bool,
    /// Since when the loop has had something to take, and has not taken it.
    due_since: Option<Instant>,
    /// While more of a batch is to come: when the work on `held` began.
    batch_began: Option<Instant>,
    /// Whether the loop has calls under way. Each heartbeat asks for a batch, which renews this.
    has_running: bool,
    draining: bool,
    closed: bool,
}

impl<Call: Send + 'static> Bridge<Call> {
    pub(super) fn new() -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            eventfd: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
            notifier_started: Once::new(),
            queues: Mutex::new(Queues {
                calls: VecDeque::new(),
                changed: Vec::new(),
                held: Vec::new(),
                notifier: None,
                timer_set: false,
                signalled: false,
                due_since: None,
                batch_began: None,
                has_running: false,
                draining: false,
                closed: false,
            }),
        }))
    }

    // ---- On the I/O thread

    /// Queues a call, unless too many wait.
    pub(super) fn submit(self: &Arc<Self>, call: Call) -> bool {
        // There is no runtime yet when a worker makes its bridge.
        self.notifier_started.call_once(|| drop(tokio::spawn(self.clone().run_notifier())));
        let mut queues = lock(&self.queues);
        let has_room = queues.calls.len() < MOST_WAITING;
        if has_room {
            queues.calls.push_back(call);
            Self::signal_soon(queues);
        }
        has_room
    }

    /// For how long the loop has not come round. An idle loop is asked to, so that the next answer
    /// is also right if a timer of the app's blocks it.
    pub(super) fn stalled_for(&self) -> Duration {
        let mut queues = lock(&self.queues);
        let stalled = queues.due_since.map_or(Duration::ZERO, |since| since.elapsed());
        self.signal(&mut queues);
        stalled
    }

    pub(super) fn is_busy(&self) -> bool {
        lock(&self.queues).due_since.is_some_and(|since| since.elapsed() > SLOW)
    }

    pub(super) fn has_unfinished_calls(&self) -> bool {
        let queues = lock(&self.queues);
        queues.has_running || !queues.calls.is_empty()
    }

    /// Tells the loop that the worker accepts no more connections, and has a deadline.
    pub(super) fn begin_drain(&self) {
        let mut queues = lock(&self.queues);
        queues.draining = true;
        self.signal(&mut queues);
    }

    /// Tells the loop that the I/O thread has ended.
    pub(super) fn close(&self) {
        let mut queues = lock(&self.queues);
        queues.closed = true;
        (queues.notifier, queues.held) = Default::default();
        self.signal(&mut queues);
    }

    /// The task that signals the loop, and wakes the tasks that the loop has something for.
    async fn run_notifier(self: Arc<Self>) {
        let mut timer = pin!(tokio::time::sleep(MOST_DELAY));
        let mut held = Vec::new();
        poll_fn(|cx| {
            let mut queues = lock(&self.queues);
            queues.notifier = Some(cx.waker().clone());
            std::mem::swap(&mut held, &mut queues.held);
            let must_write = queues.has_news() && queues.mark_signalled();
            let loop_is_working = queues.signalled || queues.batch_began.is_some();
            queues.timer_set = loop_is_working;
            drop(queues);
            if must_write {
                self.write_eventfd();
            }
            held.drain(..).for_each(Waker::wake);
            if loop_is_working {
                timer.as_mut().reset((Instant::now() + MOST_DELAY).into());
                if timer.as_mut().poll(cx).is_ready() {
                    cx.waker().wake_by_ref();
                }
            }
            Poll::Pending
        })
        .await
    }

    // ---- On either thread

    /// Has the loop resume the app of a call.
    pub(super) fn resume(&self, call: u64) {
        let mut queues = lock(&self.queues);
        queues.changed.push(call);
        if queues.closed {
            self.signal(&mut queues);
        } else {
            Self::signal_soon(queues);
        }
    }

    fn signal_soon(queues: MutexGuard<'_, Queues<Call>>) {
        if !(queues.signalled && queues.timer_set) {
            Self::wake_notifier(queues);
        }
    }

    fn signal(&self, queues: &mut Queues<Call>) {
        if queues.mark_signalled() {
            self.write_eventfd();
        }
    }

    fn write_eventfd(&self) {
        // It fails only if the count is at its limit, and then the loop is woken all the same.
        let _ = self.eventfd.write(1);
    }

    fn wake_notifier(mut queues: MutexGuard<'_, Queues<Call>>) {
        let notifier = queues.notifier.take();
        drop(queues);
        notifier.into_iter().for_each(Waker::wake);
    }

    // ---- On the event loop

    pub(super) fn descriptor(&self) -> RawFd {
        self.eventfd.as_raw_fd()
    }

    /// Starts a batch. Returns how many calls are in it, and the calls to resume.
    ///
    /// What comes later is left for the next batch, so that the loop's other work gets its turn.
    pub(super) fn begin_batch(&self) -> (usize, Vec<u64>) {
        let _ = self.eventfd.read();
        let mut queues = lock(&self.queues);
        (queues.calls.len(), std::mem::take(&mut queues.changed))
    }

    /// The next call. If it is the batch's `last`, its answer is not held back.
    pub(super) fn next_call(&self, last: bool) -> Option<Call> {
        let now = Instant::now();
        let mut queues = lock(&self.queues);
        (queues.due_since, queues.has_running) = (Some(now), true);
        queues.batch_began = if last { None } else { queues.batch_began.or(Some(now)) };
        queues.calls.pop_front()
    }

    /// Holds answers back until [`end_batch`](Self::end_batch), for tasks that are about to run.
    pub(super) fn extend_batch(&self) {
        lock(&self.queues).batch_began.get_or_insert_with(Instant::now);
    }

    /// Passes on what was held back. Returns whether the worker drains, or the I/O thread has ended.
    pub(super) fn end_batch(&self, has_running: bool) -> bool {
        let mut queues = lock(&self.queues);
        queues.has_running = has_running;
        (queues.batch_began, queues.due_since, queues.signalled) = (None, None, false);
        if queues.has_news() {
            self.signal(&mut queues);
        }
        let is_ending = queues.draining || queues.closed;
        if !queues.held.is_empty() {
            Self::wake_notifier(queues);
        }
        is_ending
    }

    pub(super) fn is_draining(&self) -> bool {
        lock(&self.queues).draining
    }

    /// Whether the I/O thread has ended, and has left nothing for another batch.
    pub(super) fn has_ended(&self) -> bool {
        let queues = lock(&self.queues);
        queues.closed && !queues.has_news()
    }

    /// Has the I/O thread run `task`, and any that was held back, by the end of this batch.
    pub(super) fn wake(&self, task: Option<Waker>) {
        let mut queues = lock(&self.queues);
        queues.held.extend(task);
        if queues.held.is_empty() {
            return;
        }
        if let (true, Some(began)) = (queues.timer_set, queues.batch_began) {
            let now = Instant::now();
            if now - began < BATCH {
                return;
            }
            queues.batch_began = Some(now);
        }
        Self::wake_notifier(queues);
    }

    /// Has the I/O thread run `task` soon. More is likely to follow for it at once.
    pub(super) fn wake_lazily(&self, task: Option<Waker>) {
        let mut queues = lock(&self.queues);
        queues.held.extend(task);
        if !queues.timer_set {
            Self::wake_notifier(queues);
        }
    }
}

impl<Call> Queues<Call> {
    fn has_news(&self) -> bool {
        !(self.calls.is_empty() && self.changed.is_empty())
    }

    /// Returns whether the eventfd has to be written.
    fn mark_signalled(&mut self) -> bool {
        self.due_since.get_or_insert_with(Instant::now);
        !std::mem::replace(&mut self.signalled, true)
    }
}
