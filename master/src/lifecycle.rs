//! What a master and its workers ask of whatever they run.

use std::ops::Range;
use std::os::fd::RawFd;

use coldfork_worker::{App, AppError, Identity, Worker};

use crate::mode::Mode;

/// A loaded program, from its master's first fork to each process's exit.
///
/// Every [`App`] is one, and serves on the thread that forked. The Python host implements this
/// instead, because its apps need that thread for themselves. The methods that `App` has too mean
/// the same here.
pub trait Lifecycle: Sized {
    /// Where a user can release what keeps a worker from becoming a master.
    const RELEASING_HOOK: &str = "App::before_refork";

    /// The mappings that hold the program's objects.
    fn heap_pages(&self) -> Vec<Range<usize>>;

    /// Runs in the master, before it forks the worker of this number.
    fn before_fork(&mut self, worker: u32) -> Result<(), AppError>;

    /// Runs in the master after each fork, even one that failed.
    fn after_fork_in_master(&mut self);

    /// Runs in a new worker.
    fn after_fork(&mut self, worker: &Identity) -> Result<(), AppError>;

    /// Runs `worker`, on any thread, and returns once it has stopped.
    fn serve(self, worker: Worker) -> Result<Self, AppError>;

    /// Runs in a worker that has drained.
    fn at_exit(&mut self);

    /// Runs in the master after a fork that succeeded.
    fn worker_forked(&mut self, _pid: u32) {}

    /// Runs in the master once every earlier generation has ended, and has let go of what it held.
    fn predecessor_left(&mut self) {}

    /// Runs in the current master when the whole server stops, after its last worker has gone.
    fn server_stopped(&mut self) {}

    /// Runs in the master, once it has reaped a worker.
    fn worker_exited(&mut self, _pid: u32) {}

    /// Runs in the master when its generation is over, and has a few seconds at most.
    fn at_master_exit(&mut self) {}

    /// The mode that the program runs in, where that may differ from the one that was asked for.
    fn mode(&self) -> Option<Mode> {
        None
    }

    /// Whether the program has its own warning about the threads that a fork leaves behind.
    fn reports_threads(&self) -> bool {
        false
    }

    /// Why no worker may become a master, if that is so.
    fn cannot_refork(&self) -> Option<&'static str> {
        Some("the app has not opted in")
    }

    /// Runs in a drained worker that is to become one.
    fn before_refork(&mut self) -> Result<Released, AppError> {
        Ok(Released::default())
    }

    /// Runs next, if nothing is in the way. The process is a master once this succeeds.
    fn freeze_again(&mut self) -> Result<(), AppError> {
        Ok(())
    }
}

/// What a program knows of its own process, once it has given up what it can for a refork.
#[derive(Default)]
pub struct Released {
    /// A phrase for each thing in the way, such as a thread if it reports those.
    pub obstacles: Vec<String>,
    /// Descriptors that each new worker replaces with its own, or may share.
    pub harmless: Vec<RawFd>,
    /// Whether each new worker gets an offset of its own in the files that are open for reading.
    pub reopens_files: bool,
}

impl<A: App> Lifecycle for A {
    fn heap_pages(&self) -> Vec<Range<usize>> {
        App::heap_pages(self)
    }

    fn before_fork(&mut self, _worker: u32) -> Result<(), AppError> {
        App::before_fork(self)
    }

    fn after_fork_in_master(&mut self) {
        App::after_fork_in_master(self);
    }

    fn after_fork(&mut self, worker: &Identity) -> Result<(), AppError> {
        App::after_fork(self, worker)
    }

    fn serve(self, worker: Worker) -> Result<Self, AppError> {
        Ok(worker.serve(self)?)
    }

    fn at_exit(&mut self) {
        App::at_exit(self);
    }

    fn cannot_refork(&self) -> Option<&'static str> {
        (!App::can_refork(self)).then_some("the app has not opted in, as App::can_refork would")
    }

    fn before_refork(&mut self) -> Result<Released, AppError> {
        App::before_refork(self).map(|()| Released::default())
    }

    fn freeze_again(&mut self) -> Result<(), AppError> {
        App::freeze_again(self)
    }
}
