//! Ctrl-C and its kin, held back until a command can stop with its results written.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal::{self, SIGCHLD, SIGINT, SIGQUIT, SIGTERM};
use nix::sys::signalfd::{SfdFlags, SigSet, SignalFd};

const HELD: [Signal; 4] = [SIGINT, SIGTERM, SIGQUIT, SIGCHLD];

/// It installs no handler, so an interpreter that hosts the command keeps its own. HUP is left to
/// `nohup`.
pub(super) struct Signals(SignalFd);

pub(super) struct Interruption {
    pub(super) signal: Signal,
    /// A terminal signals its whole foreground group, so our child has had it too.
    pub(super) from_terminal: bool,
}

impl Signals {
    /// Call it before any thread starts, so that they all inherit the mask.
    pub(super) fn hold() -> Result<Self> {
        let held = SigSet::from_iter(HELD);
        let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
        let opened = held.thread_block().and_then(|()| SignalFd::with_flags(&held, flags));
        opened.map(Self).context("cannot listen for signals")
    }

    pub(super) fn release(self) -> Result<()> {
        SigSet::from_iter(HELD).thread_unblock().context("cannot let signals through")
    }

    pub(super) fn interrupted_within(&self, time: Duration) -> Result<bool> {
        let began = Instant::now();
        while let Some(left) = time.checked_sub(began.elapsed()) {
            if self.next_within(left)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// It returns early, with nothing, when a child exits.
    pub(super) fn next_within(&self, time: Duration) -> Result<Option<Interruption>> {
        let timeout = PollTimeout::try_from(time.max(Duration::from_millis(1)));
        let mut readable = [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)];
        match poll(&mut readable, timeout.unwrap_or(PollTimeout::MAX)) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error).context("cannot wait for a signal"),
        }
        self.pending()
    }

    /// The same, without waiting.
    pub(super) fn pending(&self) -> Result<Option<Interruption>> {
        let Some(info) = self.0.read_signal()? else { return Ok(None) };
        let signal = Signal::try_from(info.ssi_signo as i32)?;
        let from_terminal = info.ssi_code == nix::libc::SI_KERNEL;
        Ok((signal != SIGCHLD).then_some(Interruption { signal, from_terminal }))
    }
}
