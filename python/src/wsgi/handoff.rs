//! The queues between the I/O thread and the app threads.
//!
//! Waking a thread costs more than a small request does, so both directions work in batches:
//!
//! - App threads are woken by a task, which runs only once the I/O thread has read every request
//!   that is ready. An app thread then keeps the GIL from one queued request to the next.
//! - While more requests wait, an app thread leaves its replies to pile up, for one [`BATCH`]. The
//!   next request may take any time, so a timer makes sure that they go within [`MOST_DELAY`].

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, Once, PoisonError};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use pyo3::Python;
use tokio::sync::oneshot;

use super::reply::{Payload, Reply};
use super::{Job, descriptor};
use crate::lock;

/// How much of the app's time is worth waking the I/O thread for.
const BATCH: Duration = Duration::from_millis(1);

/// Long enough that a stream of quick requests keeps putting the timer off. Setting a near timer
/// reprograms the hardware, and that and its expiry each cost as much as a request.
const MOST_DELAY: Duration = Duration::from_millis(5);

/// The limit on connections does not bound the queue, as a request can outlive its connection.
const MOST_WAITING: usize = 10_000;

/// A request that has run for this long is taken for a slow one, which others should not wait for.
const SLOW: Duration = Duration::from_millis(2);

/// The time of what is not happening.
const NEVER: u64 = u64::MAX;

pub(crate) struct Handoff {
    queues: Mutex<Queues>,
    job_ready: Condvar,
    timer: TimerFd,
    courier_started: Once,
    epoch: Instant,
    threads: Box<[Times]>,
}

/// What one app thread is doing since when, in nanoseconds from the epoch.
struct Times {
    /// [`NEVER`] between requests.
    job_began: AtomicU64,
    /// [`NEVER`] while it waits for a request or a client, and not for the app.
    progress: AtomicU64,
}

#[derive(Default)]
struct Queues {
    jobs: VecDeque<Job>,
    replies: Vec<(oneshot::Sender<Reply>, Reply)>,
    /// App threads that wait for a job.
    idle: usize,
    /// Taken by whoever wakes the courier, so that it is woken once.
    courier: Option<Waker>,
    timer_watched: bool,
    timer_due: Duration,
    /// When the work on `replies` began. Both times are from the epoch.
    batch_began: Duration,
    closed: bool,
}

impl Handoff {
    pub(crate) fn new(threads: usize) -> io::Result<Arc<Self>> {
        let flags = TimerFlags::TFD_CLOEXEC | TimerFlags::TFD_NONBLOCK;
        Ok(Arc::new(Self {
            queues: Mutex::default(),
            job_ready: Condvar::new(),
            timer: TimerFd::new(ClockId::CLOCK_MONOTONIC, flags)?,
            courier_started: Once::new(),
            epoch: Instant::now(),
            threads: (0..threads)
                .map(|_| Times { job_began: NEVER.into(), progress: NEVER.into() })
                .collect(),
        }))
    }

    /// One lane for each app thread.
    pub(super) fn lanes(self: &Arc<Self>) -> impl Iterator<Item = Lane> {
        (0..self.threads.len()).map(|thread| Lane { handoff: self.clone(), thread })
    }

    /// Queues a job, unless too many wait. Call on the I/O thread.
    pub(super) fn submit(self: &Arc<Self>, job: Job) -> bool {
        // There is no runtime yet when a worker makes its handoff.
        self.courier_started.call_once(|| drop(tokio::spawn(self.clone().courier())));
        let mut queues = lock(&self.queues);
        if queues.jobs.len() >= MOST_WAITING {
            return false;
        }
        queues.jobs.push_back(job);
        if queues.idle > 0
            && let Some(courier) = queues.courier.take()
        {
            courier.wake();
        }
        true
    }

    /// How long the slowest app thread has been in the app without progress.
    pub(crate) fn stalled_for(&self) -> Duration {
        self.since(self.threads.iter().map(|times| times.progress.load(Relaxed)).min())
    }

    /// Whether every app thread is taken by a slow request.
    pub(crate) fn is_busy(&self) -> bool {
        self.since(self.threads.iter().map(|times| times.job_began.load(Relaxed)).max()) > SLOW
    }

    /// Lets the app threads end, once they have done the jobs that are left.
    pub(crate) fn close(&self) {
        let mut queues = lock(&self.queues);
        queues.closed = true;
        queues.replies.clear();
        self.job_ready.notify_all();
    }

    fn now(&self) -> u64 {
        self.epoch.elapsed().as_nanos() as u64
    }

    fn since(&self, time: Option<u64>) -> Duration {
        Duration::from_nanos(self.now().saturating_sub(time.unwrap_or(NEVER)))
    }

    /// Has the timer wake the courier within [`MOST_DELAY`], if it can.
    fn keep_timer_set(&self, queues: &mut Queues, now: Duration) -> bool {
        if queues.timer_due > now + 2 * BATCH {
            return true;
        }
        let delay = Expiration::OneShot(MOST_DELAY.into());
        let set = queues.timer_watched && self.timer.set(delay, TimerSetTimeFlags::empty()).is_ok();
        if set {
            queues.timer_due = now + MOST_DELAY;
        }
        set
    }

    /// The task on the I/O thread that wakes app threads, and passes their replies on.
    async fn courier(self: Arc<Self>) {
        let timer = descriptor::watch(self.timer.as_fd());
        if let Err(error) = &timer {
            tracing::warn!(%error, "cannot watch a timer, so replies go out one by one");
        }
        lock(&self.queues).timer_watched = timer.is_ok();
        let mut replies = Vec::new();
        poll_fn(|cx| {
            // Each expiry is an edge, so the timer is never read.
            while let Ok(Poll::Ready(Ok(mut expired))) =
                timer.as_ref().map(|fd| fd.poll_read_ready(cx))
            {
                expired.clear_ready();
            }
            let mut queues = lock(&self.queues);
            queues.courier = Some(cx.waker().clone());
            std::mem::swap(&mut replies, &mut queues.replies);
            let to_wake = queues.jobs.len().min(queues.idle);
            drop(queues);
            for (client, reply) in replies.drain(..) {
                drop(client.send(reply));
            }
            (0..to_wake).for_each(|_| self.job_ready.notify_one());
            Poll::Pending
        })
        .await
    }
}

/// One app thread's side of the handoff.
#[derive(Clone)]
pub(super) struct Lane {
    handoff: Arc<Handoff>,
    thread: usize,
}

impl Lane {
    /// The next job, or `None` when the worker is leaving. Gives up the GIL only if it must wait.
    pub(super) fn next_job(&self, py: Python<'_>) -> Option<Job> {
        let waiting = lock(&self.handoff.queues).jobs.pop_front();
        let job = waiting.or_else(|| {
            self.times().job_began.store(NEVER, Relaxed);
            self.wait(py, || self.wait_for_job())
        });
        let now = self.handoff.now();
        self.times().job_began.store(now, Relaxed);
        self.times().progress.store(now, Relaxed);
        job
    }

    fn wait_for_job(&self) -> Option<Job> {
        let mut queues = lock(&self.handoff.queues);
        queues.idle += 1;
        let nothing_to_do = |queues: &mut Queues| queues.jobs.is_empty() && !queues.closed;
        let woken = self.handoff.job_ready.wait_while(queues, nothing_to_do);
        queues = woken.unwrap_or_else(PoisonError::into_inner);
        queues.idle -= 1;
        queues.jobs.pop_front()
    }

    /// Passes a reply to the I/O thread.
    pub(super) fn deliver(&self, client: oneshot::Sender<Reply>, reply: Reply) {
        let urgent = matches!(reply.0.body(), Payload::Stream(_));
        let mut queues = lock(&self.handoff.queues);
        // Read under the lock, so that a timer which is due later has not been met yet.
        let now = Duration::from_nanos(self.made_progress());
        if queues.closed {
            return;
        }
        if queues.replies.is_empty() {
            queues.batch_began = Duration::from_nanos(self.times().job_began.load(Relaxed));
        }
        queues.replies.push((client, reply));
        let can_wait =
            !urgent && !queues.jobs.is_empty() && now.saturating_sub(queues.batch_began) < BATCH;
        if !(can_wait && self.handoff.keep_timer_set(&mut queues, now)) {
            let courier = queues.courier.take();
            drop(queues);
            courier.into_iter().for_each(Waker::wake);
        }
    }

    /// Returns the time that it noted.
    pub(super) fn made_progress(&self) -> u64 {
        let now = self.handoff.now();
        self.times().progress.store(now, Relaxed);
        now
    }

    fn times(&self) -> &Times {
        &self.handoff.threads[self.thread]
    }

    /// Blocks without the GIL, on something that is not the app's fault.
    pub(super) fn wait<T: Send>(&self, py: Python<'_>, block: impl FnOnce() -> T + Send) -> T {
        self.times().progress.store(NEVER, Relaxed);
        // The clock starts before the GIL is back: a thread that never lets go of it stalls the app.
        py.detach(|| {
            let outcome = block();
            self.made_progress();
            outcome
        })
    }
}
