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
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::{Poll, Waker};
use std::time::Duration;

use coldfork_worker::relay::{Siblings, now};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use pyo3::Python;
use tokio::sync::{Notify, oneshot};

use super::descriptor;
use super::job::Job;
use super::reply::{Payload, Reply};
use crate::mutex::lock;
use crate::signals;

/// How much of the app's time is worth waking the I/O thread for.
const BATCH: Duration = Duration::from_millis(1);

/// Long enough that a stream of quick requests keeps putting the timer off. Setting a near timer
/// reprograms the hardware, and that and its expiry each cost as much as a request.
const MOST_DELAY: Duration = Duration::from_millis(5);

/// The limit on connections does not bound the queue, as a request can outlive its connection.
const MOST_WAITING: usize = 10_000;

/// A request that has run for this long is taken for a slow one, which others should not wait for.
const SLOW: Duration = Duration::from_millis(2);

/// How often the main thread, while idle, runs the app's signal handlers.
const SIGNAL_CHECK: Duration = Duration::from_millis(100);

/// The time of what is not happening.
const NEVER: u64 = u64::MAX;

pub(crate) struct Handoff {
    queues: Mutex<Queues>,
    job_ready: Condvar,
    timer: TimerFd,
    threads: Box<[Times]>,
    pub(super) siblings: Siblings,
    /// Wakes the balancer.
    pub(super) queue_changed: Notify,
}

/// How the oldest waiting request stands.
#[derive(Clone, Copy)]
pub(super) struct Backlog {
    pub(super) waited: Duration,
    /// For how long every thread has been in its present request.
    pub(super) held: Duration,
}

/// What one app thread is doing since when, in nanoseconds.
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
    /// Taken by whoever wakes the dispatcher, so that it is woken once.
    dispatcher: Option<Waker>,
    timer_watched: bool,
    timer_due: Duration,
    /// When the work on `replies` began.
    batch_began: Duration,
    /// When a thread last began a job.
    last_begun: Duration,
    balancer_parked: bool,
    closed: bool,
}

impl Queues {
    fn backlog(&self) -> Option<Backlog> {
        let oldest = self.jobs.front().filter(|_| self.jobs.len() > self.idle)?;
        let now = now();
        let held = if self.idle > 0 { Duration::ZERO } else { now.saturating_sub(self.last_begun) };
        Some(Backlog { waited: now.saturating_sub(oldest.arrived), held })
    }
}

impl Handoff {
    pub(crate) fn new(threads: usize, siblings: Siblings) -> io::Result<Arc<Self>> {
        let flags = TimerFlags::TFD_CLOEXEC | TimerFlags::TFD_NONBLOCK;
        Ok(Arc::new(Self {
            queues: Mutex::default(),
            job_ready: Condvar::new(),
            timer: TimerFd::new(ClockId::CLOCK_MONOTONIC, flags)?,
            siblings,
            queue_changed: Notify::new(),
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
    pub(super) fn submit(&self, mut job: Job) -> bool {
        let mut queues = lock(&self.queues);
        if queues.jobs.len() >= MOST_WAITING {
            return false;
        }
        match queues.jobs.front() {
            // It has done its waiting elsewhere.
            Some(oldest) if job.is_relayed() => {
                job.arrived = oldest.arrived;
                let place = queues.jobs.iter().take_while(|first| first.is_relayed()).count();
                queues.jobs.insert(place, job);
            }
            _ => queues.jobs.push_back(job),
        }
        self.job_added(&mut queues);
        true
    }

    /// Queues again, in its old place, a job that no sibling has begun.
    pub(super) fn put_back(&self, job: Job) {
        let mut queues = lock(&self.queues);
        let place = queues.jobs.partition_point(|waiting| waiting.arrived < job.arrived);
        queues.jobs.insert(place, job);
        self.job_added(&mut queues);
    }

    fn job_added(&self, queues: &mut Queues) {
        self.show_lag(queues);
        if queues.idle > 0
            && let Some(dispatcher) = queues.dispatcher.take()
        {
            dispatcher.wake();
        }
        if queues.jobs.len() > queues.idle && std::mem::take(&mut queues.balancer_parked) {
            self.queue_changed.notify_one();
        }
    }

    /// `None` if no request waits for a thread. The next that does then wakes the balancer.
    pub(super) fn backlog_or_park(&self) -> Option<Backlog> {
        let mut queues = lock(&self.queues);
        let backlog = queues.backlog();
        queues.balancer_parked = backlog.is_none();
        backlog
    }

    pub(super) fn take_oldest_if(&self, is_due: impl FnOnce(Backlog) -> bool) -> Option<Job> {
        let mut queues = lock(&self.queues);
        let job = queues.backlog().is_some_and(is_due).then(|| queues.jobs.pop_front())?;
        self.show_lag(&queues);
        job
    }

    pub(super) fn show_lag_again(&self) {
        self.show_lag(&lock(&self.queues));
    }

    fn show_lag(&self, queues: &Queues) {
        self.siblings.show_behind_since(match queues.jobs.front() {
            _ if queues.idle > queues.jobs.len() => None,
            Some(oldest) if queues.idle > 0 => Some(oldest.arrived),
            Some(oldest) => Some(oldest.arrived.min(queues.last_begun)),
            None => Some(queues.last_begun),
        });
    }

    /// How long the slowest app thread has been in the app without progress.
    pub(crate) fn stalled_for(&self) -> Duration {
        self.since(self.threads.iter().map(|times| times.progress.load(Relaxed)).min())
    }

    /// Whether every app thread is taken by a slow request.
    pub(crate) fn is_busy(&self) -> bool {
        self.since(self.threads.iter().map(|times| times.job_began.load(Relaxed)).max()) > SLOW
    }

    pub(crate) fn workers_short(&self, wait: Duration) -> usize {
        let (queues, then) = (lock(&self.queues), now().saturating_sub(wait));
        let waiting = queues.jobs.partition_point(|job| job.arrived <= then);
        waiting.saturating_sub(queues.idle).div_ceil(self.threads.len())
    }

    /// Lets the app threads end, once they have done the jobs that are left.
    pub(crate) fn close(&self) {
        let mut queues = lock(&self.queues);
        queues.closed = true;
        queues.replies.clear();
        self.job_ready.notify_all();
    }

    fn since(&self, time: Option<u64>) -> Duration {
        now().saturating_sub(Duration::from_nanos(time.unwrap_or(NEVER)))
    }

    /// Has the timer wake the dispatcher within [`MOST_DELAY`], if it can.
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
    pub(super) async fn dispatch(self: Arc<Self>) {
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
            queues.dispatcher = Some(cx.waker().clone());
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
        let mut job = self.begin_job(&mut lock(&self.handoff.queues));
        while job.is_none() {
            self.times().job_began.store(NEVER, Relaxed);
            job = self.wait(py, || self.wait_for_job())?;
            if job.is_none() {
                signals::run_handlers(py);
            }
        }
        job
    }

    fn begin_job(&self, queues: &mut Queues) -> Option<Job> {
        let job = queues.jobs.pop_front()?;
        let now = self.made_progress();
        self.times().job_began.store(now, Relaxed);
        queues.last_begun = Duration::from_nanos(now);
        self.handoff.show_lag(queues);
        Some(job)
    }

    /// `None` when the worker is leaving, and `Some(None)` when it is time to check for signals.
    fn wait_for_job(&self) -> Option<Option<Job>> {
        let Handoff { queues, job_ready, .. } = &*self.handoff;
        let mut queues = lock(queues);
        queues.idle += 1;
        self.handoff.show_lag(&queues);
        let nothing_to_do = |queues: &mut Queues| queues.jobs.is_empty() && !queues.closed;
        queues = if self.thread == 0 {
            let woken = job_ready.wait_timeout_while(queues, SIGNAL_CHECK, nothing_to_do);
            woken.unwrap_or_else(PoisonError::into_inner).0
        } else {
            job_ready.wait_while(queues, nothing_to_do).unwrap_or_else(PoisonError::into_inner)
        };
        queues.idle -= 1;
        let job = self.begin_job(&mut queues);
        (job.is_some() || !queues.closed).then_some(job)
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
            let dispatcher = queues.dispatcher.take();
            drop(queues);
            dispatcher.into_iter().for_each(Waker::wake);
        }
    }

    /// Returns the time that it noted.
    pub(super) fn made_progress(&self) -> u64 {
        let now = now().as_nanos() as u64;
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
