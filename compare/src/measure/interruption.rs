//! Ctrl-C and TERM as events, so that the server is stopped and the finished runs are kept.

use std::io;
use std::time::Duration;

use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

/// Sooner than anyone would notice.
const POLL: Duration = Duration::from_millis(25);

/// While it lives, this thread and those that it starts hold the two signals back. It installs no
/// handler, so an interpreter that hosts the command keeps its own. HUP is left to `nohup`.
pub(super) struct Interruption {
    signals: SignalFd,
    mask_before: SigSet,
}

impl Interruption {
    pub(super) fn catch() -> io::Result<Self> {
        let wanted = Signal::SIGINT | Signal::SIGTERM;
        let signals =
            SignalFd::with_flags(&wanted, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
        Ok(Self { signals, mask_before: wanted.thread_swap_mask(SigmaskHow::SIG_BLOCK)? })
    }

    /// The number of the first signal to arrive.
    pub(super) async fn signal(&self) -> io::Result<u8> {
        loop {
            if let Some(signal) = self.signals.read_signal()? {
                return Ok(signal.ssi_signo as u8);
            }
            tokio::time::sleep(POLL).await;
        }
    }
}

impl Drop for Interruption {
    fn drop(&mut self) {
        let _ = self.mask_before.thread_set_mask();
    }
}
