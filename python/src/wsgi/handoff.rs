//! The queue between a worker's connections and its app threads.
//!
//! An app thread that has no request *leads*: it does the I/O itself, and takes the next request
//! with no wake-up. Of several threads, one leads only while requests are quick. Others may well
//! wait for something, so for those the I/O thread keeps the baton. Threads are woken one at a time,
//! each once the last has the GIL, and so the next is ready for the moment when that one waits.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use coldfork_worker::relay::{Siblings, now};
use pyo3::Python;
use tokio::sync::{Notify, oneshot};

use super::job::Job;
use super::reply::{Payload, Reply};
use crate::baton::Baton;
use crate::mutex::lock;
use crate::signals;

/// One of several threads leads after so many requests in a row that each took no longer than this.
/// If the next is slow after all, those that come meanwhile wait for the baton's alarm. The run is
/// long so that this is too rare to reach the p99.
const QUICK_RUN: u8 = 200;
const QUICK: Duration = Duration::from_micros(250);

/// The limit on connections does not bound the queue, as a request can outlive its connection.
const MOST_WAITING: usize = 10_000;

/// A request that has run for this long is taken for a slow one, which others should not wait for.
const SLOW: Duration = Duration::from_millis(2);

/// A thread that has waited this long for the GIL shows that no other could take a request.
const SHUT_OUT: Duration = Duration::from_millis(100);

/// How often the main thread, while idle, runs the app's signal handlers. With the baton, it does so
/// at the next event, which is a heartbeat at the latest.
const SIGNAL_CHECK: Duration = Duration::from_millis(100);

/// The time of what is not happening.
const NEVER: u64 = u64::MAX;

pub(crate) struct Handoff {
    queues: Mutex<Queues>,
    job_ready: Condvar,
    baton: Arc<Baton>,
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
    /// App threads that wait for a job.
    idle: usize,
    /// One of them waits for it with the baton.
    has_leader: bool,
    /// The I/O thread has not been given the baton since one did.
    was_led: bool,
    /// How many of the last requests were [`QUICK`].
    quick_run: u8,
    summons: Summons,
    /// When a thread last began a job.
    last_begun: Duration,
    balancer_parked: bool,
    closed: bool,
}

/// The call for one more of several threads.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Summons {
    #[default]
    None,
    Sent,
    /// This thread has woken, and waits for the GIL.
    Heard(usize),
}

impl Queues {
    /// Returns whether to notify a thread.
    fn summon(&mut self) -> bool {
        let is_due = self.summons == Summons::None
            && self.idle > 0
            && !self.has_leader
            && !self.jobs.is_empty();
        if is_due {
            self.summons = Summons::Sent;
        }
        is_due
    }

    fn backlog(&self) -> Option<Backlog> {
        let oldest = self.jobs.front().filter(|_| self.jobs.len() > self.idle)?;
        let now = now();
        let held = if self.idle > 0 { Duration::ZERO } else { now.saturating_sub(self.last_begun) };
        Some(Backlog { waited: now.saturating_sub(oldest.arrived), held })
    }
}

impl Handoff {
    pub(crate) fn new(threads: usize, siblings: Siblings, baton: Arc<Baton>) -> Arc<Self> {
        Arc::new(Self {
            queues: Mutex::default(),
            job_ready: Condvar::new(),
            baton,
            siblings,
            queue_changed: Notify::new(),
            threads: (0..threads)
                .map(|_| Times { job_began: NEVER.into(), progress: NEVER.into() })
                .collect(),
        })
    }

    /// One lane for each app thread.
    pub(super) fn lanes(self: &Arc<Self>) -> impl Iterator<Item = Lane> {
        (0..self.threads.len()).map(|thread| Lane { handoff: self.clone(), thread })
    }

    /// Queues a job, unless too many wait.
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
        self.announce_job(&mut queues);
        true
    }

    /// Queues again, in its old place, a job that no sibling has begun.
    pub(super) fn put_back(&self, job: Job) {
        let mut queues = lock(&self.queues);
        let place = queues.jobs.partition_point(|waiting| waiting.arrived < job.arrived);
        queues.jobs.insert(place, job);
        self.announce_job(&mut queues);
    }

    fn announce_job(&self, queues: &mut Queues) {
        self.show_lag(queues);
        if queues.summon() {
            self.job_ready.notify_one();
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
        let waited = |thread: usize| self.since(Some(self.threads[thread].progress.load(Relaxed)));
        self.since(self.threads.iter().map(|times| times.job_began.load(Relaxed)).max()) > SLOW
            || matches!(lock(&self.queues).summons, Summons::Heard(it) if waited(it) > SHUT_OUT)
    }

    pub(crate) fn workers_short(&self, wait: Duration) -> usize {
        let (queues, then) = (lock(&self.queues), now().saturating_sub(wait));
        let waiting = queues.jobs.partition_point(|job| job.arrived <= then);
        waiting.saturating_sub(queues.idle).div_ceil(self.threads.len())
    }

    /// Lets the app threads end, once they have done the jobs that are left.
    pub(crate) fn close(&self) {
        lock(&self.queues).closed = true;
        self.job_ready.notify_all();
    }

    fn since(&self, time: Option<u64>) -> Duration {
        now().saturating_sub(Duration::from_nanos(time.unwrap_or(NEVER)))
    }

    fn has_one_thread(&self) -> bool {
        self.threads.len() == 1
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
        let mut has_waited = false;
        let job_began = &self.times().job_began;
        let was_quick = self.handoff.has_one_thread()
            || self.handoff.since(Some(job_began.load(Relaxed))) <= QUICK;
        loop {
            let mut queues = lock(&self.handoff.queues);
            if !has_waited {
                queues.quick_run = if was_quick { queues.quick_run.saturating_add(1) } else { 0 };
            }
            if queues.summons == Summons::Heard(self.thread) {
                queues.summons = Summons::None;
            }
            if let Some(job) = self.begin_job(&mut queues) {
                if queues.summon() {
                    drop(queues);
                    self.handoff.job_ready.notify_one();
                }
                return Some(job);
            } else if queues.closed {
                return None;
            }
            drop(queues);
            job_began.store(NEVER, Relaxed);
            if std::mem::replace(&mut has_waited, true) {
                signals::run_pending_calls(py);
            }
            self.wait(py, || self.wait_for_job());
        }
    }

    fn begin_job(&self, queues: &mut Queues) -> Option<Job> {
        let job = queues.jobs.pop_front()?;
        let now = self.made_progress();
        self.times().job_began.store(now, Relaxed);
        queues.last_begun = Duration::from_nanos(now);
        self.handoff.show_lag(queues);
        Some(job)
    }

    /// Also returns when the worker is leaving, or it is time to check for signals.
    fn wait_for_job(&self) {
        let Handoff { queues: shared, job_ready, baton, .. } = &*self.handoff;
        let mut queues = lock(shared);
        queues.idle += 1;
        self.handoff.show_lag(&queues);
        let may_lead = self.handoff.has_one_thread() || queues.quick_run >= QUICK_RUN;
        let leads = may_lead && !std::mem::replace(&mut queues.has_leader, true);
        if !queues.has_leader && queues.was_led {
            baton.hand_over();
        }
        queues.was_led = queues.has_leader;
        drop(queues);
        let nothing_to_do = |queues: &mut Queues| {
            // Another thread has done the job that this one was woken for.
            if queues.jobs.is_empty() && queues.summons == Summons::Sent {
                queues.summons = Summons::None;
            }
            queues.jobs.is_empty() && !queues.closed
        };
        let engine = leads.then(|| baton.take()).flatten();
        queues = if let Some(mut engine) = engine {
            let until = now() + SIGNAL_CHECK;
            let mut is_early = true;
            while is_early && !engine.has_ended() && nothing_to_do(&mut lock(shared)) {
                is_early = engine.wait_for_work() < until;
            }
            drop(engine);
            lock(shared)
        } else if leads || self.thread == 0 {
            let woken = job_ready.wait_timeout_while(lock(shared), SIGNAL_CHECK, nothing_to_do);
            woken.unwrap_or_else(PoisonError::into_inner).0
        } else {
            job_ready
                .wait_while(lock(shared), nothing_to_do)
                .unwrap_or_else(PoisonError::into_inner)
        };
        queues.idle -= 1;
        queues.has_leader &= !leads;
        if !queues.jobs.is_empty() {
            (queues.summons, queues.last_begun) = (Summons::Heard(self.thread), now());
        }
    }

    pub(super) fn deliver(&self, client: oneshot::Sender<Reply>, reply: Reply, is_safe: bool) {
        self.made_progress();
        let is_whole = matches!(reply.0.body(), Payload::Whole(_));
        let may_wait = is_safe && is_whole && !lock(&self.handoff.queues).jobs.is_empty();
        drop(client.send(reply));
        let baton = &self.handoff.baton;
        if may_wait && !baton.is_look_due() { baton.keep_alarm_set() } else { self.flush() }
    }

    /// Sends what the app has given, before the app goes on and perhaps exits. One of several
    /// threads leaves that to any other that has the baton.
    pub(super) fn flush(&self) {
        let baton = &self.handoff.baton;
        let engine =
            if self.handoff.has_one_thread() { baton.take() } else { baton.take_if_free() };
        if let Some(mut engine) = engine {
            engine.catch_up();
        }
    }

    /// Blocks until a client has taken more.
    pub(super) fn wait_for_client<T: Send>(
        &self,
        py: Python<'_>,
        block: impl FnOnce() -> T + Send,
    ) -> T {
        self.handoff.baton.hand_over();
        self.wait(py, block)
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
    fn wait<T: Send>(&self, py: Python<'_>, block: impl FnOnce() -> T + Send) -> T {
        self.times().progress.store(NEVER, Relaxed);
        // The clock starts before the GIL is back: a thread that never lets go of it stalls the app.
        py.detach(|| {
            let outcome = block();
            self.made_progress();
            outcome
        })
    }
}
