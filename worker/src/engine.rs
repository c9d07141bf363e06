//! What runs a worker's tasks, a step at a time.
//!
//! tokio watches the sockets and the timers. Its scheduler cannot run the tasks that are ready and
//! then return, which an app that does its own I/O between requests needs. So the tasks are here.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::os::fd::OwnedFd;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};

use futures_util::stream::FuturesUnordered;
use futures_util::task::AtomicWaker;
use futures_util::{FutureExt, StreamExt};
use tokio::runtime::{Builder, Handle, LocalRuntime};

use crate::state::WorkerState;
use crate::sys;

/// How often one step goes round the tasks that are ready, so that it ends however busy they are.
const ROUNDS: usize = 4;
/// The same for tasks that end, each of which starts the round again.
const ENDINGS: usize = 256;

type Job = Pin<Box<dyn Future<Output = ()>>>;

thread_local! {
    /// What the task that is running has spawned.
    static SPAWNED: RefCell<Vec<Job>> = const { RefCell::new(Vec::new()) };
}

/// Starts a task of the worker's. Call from one of them. A panic ends only that task.
#[doc(hidden)]
pub fn spawn(task: impl Future + 'static) {
    let job = Box::pin(AssertUnwindSafe(task).catch_unwind().map(drop));
    SPAWNED.with_borrow_mut(|spawned| spawned.push(job));
}

/// A worker that has been started, and does nothing between calls.
///
/// It keeps nothing of a thread's between them either. Every `Rc` that its tasks share is within
/// it, so it may move between threads as a whole, if its app's futures may.
#[doc(hidden)]
pub struct Engine {
    tasks: FuturesUnordered<Task>,
    signal: Arc<Signal>,
    waker: Waker,
    worker: Rc<WorkerState>,
    ending: Rc<Ending>,
    runtime: LocalRuntime,
}

#[derive(Default)]
struct Ending {
    has_come: Cell<bool>,
    outcome: Cell<Option<std::thread::Result<io::Result<()>>>>,
}

struct Task {
    job: Job,
    runtime: Handle,
}

impl Future for Task {
    type Output = ();

    /// This gives each poll tokio's context, and a budget after which its sockets make it yield.
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Self { job, runtime } = &mut *self;
        runtime.block_on(poll_fn(|_| Poll::Ready(job.as_mut().poll(cx))))
    }
}

/// Says that a task is ready. That costs a system call only if another thread is waiting for one.
#[derive(Default)]
struct Signal {
    is_raised: AtomicBool,
    waiting: AtomicWaker,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_raised.swap(true, SeqCst) {
            self.waiting.wake();
        }
    }
}

impl Engine {
    /// It ends when `life` does.
    pub(crate) fn new(
        worker: Rc<WorkerState>,
        life: impl Future<Output = io::Result<()>> + 'static,
    ) -> io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build_local(Default::default())?;
        let (signal, ending) = (Arc::<Signal>::default(), Rc::<Ending>::default());
        let to_note = ending.clone();
        let job = Box::pin(AssertUnwindSafe(life).catch_unwind().map(move |outcome| {
            to_note.outcome.set(Some(outcome));
            to_note.has_come.set(true);
        }));
        let tasks = [Task { job, runtime: runtime.handle().clone() }].into_iter().collect();
        let waker = Waker::from(signal.clone());
        waker.wake_by_ref();
        Ok(Self { tasks, signal, waker, worker, ending, runtime })
    }

    /// Runs the tasks that are ready, without looking at sockets or timers. Says whether any was.
    pub fn run(&mut self) -> bool {
        let was_ready = self.is_ready();
        for _ in 0..ROUNDS {
            if !self.signal.is_raised.swap(false, SeqCst) {
                break;
            }
            let mut cx = Context::from_waker(&self.waker);
            let has_ended =
                |_: &usize| self.tasks.poll_next_unpin(&mut cx) == Poll::Ready(Some(()));
            let mut has_more = (0..ENDINGS).take_while(has_ended).count() == ENDINGS;
            SPAWNED.with_borrow_mut(|spawned| {
                has_more |= !spawned.is_empty();
                let task = |job| Task { job, runtime: self.runtime.handle().clone() };
                self.tasks.extend(spawned.drain(..).map(task));
            });
            if has_more {
                self.waker.wake_by_ref();
            }
        }
        was_ready
    }

    /// Looks at the sockets and the timers, and then [runs](Self::run).
    pub fn poll(&mut self) -> bool {
        self.look(false);
        self.run()
    }

    /// Waits until a task is ready or the [`waker`](Self::waker) is woken, and then [runs](Self::run).
    pub fn wait(&mut self) {
        self.look(true);
        self.run();
    }

    /// tokio looks once between two polls of this future, and waits unless it has been woken.
    fn look(&mut self, may_wait: bool) {
        let (signal, mut has_looked) = (&self.signal, false);
        self.runtime.block_on(poll_fn(|cx| {
            if std::mem::replace(&mut has_looked, true) {
                return Poll::Ready(());
            }
            signal.waiting.register(cx.waker());
            if !may_wait || signal.is_raised.load(SeqCst) {
                cx.waker().wake_by_ref();
            }
            Poll::Pending
        }));
        signal.waiting.take();
    }

    /// Ends a [`wait`](Self::wait), from any thread.
    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    /// Whether a task is ready to [`run`](Self::run).
    pub fn is_ready(&self) -> bool {
        self.signal.is_raised.load(SeqCst)
    }

    /// Whether a client waits on a timer of a few milliseconds. All other timers are long.
    pub fn has_short_timer(&self) -> bool {
        Rc::strong_count(&self.worker.pauses) > 1
    }

    /// A descriptor that is readable when a socket has something for a [`poll`](Self::poll).
    pub fn descriptor(&self) -> io::Result<OwnedFd> {
        let _context = self.runtime.enter();
        sys::poller()
    }

    /// Whether the worker has drained, been told to quit, or failed.
    pub fn has_ended(&self) -> bool {
        self.ending.has_come.get()
    }

    /// Drops every task and the app, and says how the worker ended.
    pub fn finish(self) -> io::Result<()> {
        let Self { tasks, worker, ending, runtime, .. } = self;
        {
            let _context = runtime.enter();
            drop(tasks);
        }
        // A blocking task that the app left running must not hold the worker up.
        runtime.shutdown_background();
        worker.publish();
        ending.outcome.take().unwrap_or(Ok(Ok(()))).unwrap_or_else(|panic| resume_unwind(panic))
    }
}
