//! The keeper: a process that lasts as long as the server, and of which each master is a fork.
//!
//! A host has one if some of the user's code is to run only once. It is a master that has left its
//! generation to a fork of itself, and has kept its process group and its lifeline. Each later
//! master is started with a line to it. What is said there is the host's affair.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::socket::{Shutdown, shutdown};
use nix::unistd::Pid;

use crate::generation::TIME_TO_LEAVE;

/// The supervisor's hold on it. To drop that kills its process group.
pub(crate) struct Keeper {
    pub(crate) pid: Pid,
    line: OwnedFd,
    _lifeline: Option<OwnedFd>,
    /// Set when the server is over.
    kill_at: Option<Instant>,
}

impl Keeper {
    pub(crate) fn new(pid: Pid, line: OwnedFd, lifeline: Option<OwnedFd>) -> Self {
        Self { pid, line, _lifeline: lifeline, kill_at: None }
    }

    pub(crate) fn line(&self) -> BorrowedFd<'_> {
        self.line.as_fd()
    }

    /// Tells it to clean up and exit, and kills it if that has taken longer than `grace`.
    pub(crate) fn end(&mut self, grace: Duration) {
        let _ = shutdown(self.line.as_raw_fd(), Shutdown::Write);
        if *self.kill_at.get_or_insert(Instant::now() + TIME_TO_LEAVE + grace) <= Instant::now() {
            let _ = kill(self.pid, Signal::SIGKILL);
        }
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        // The lifeline does nothing once its last reader has exited, and programs do not inherit it.
        let _ = killpg(self.pid, Signal::SIGKILL);
    }
}
