//! How a worker stands for a refork, and hears whether it has been chosen.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};
use std::time::Instant;

use coldfork_worker::AppError;

use crate::protocol::{Channel, ORDER_SIZE, Order, Report};

/// Why this process may not become a master. Forks inherit it, so a master that sets it rules out
/// all of its workers.
static RULED_OUT_BY: OnceLock<String> = OnceLock::new();
/// In a worker that could be promoted: its pid, its slot, and its way to the supervisor.
static CANDIDATE: Mutex<Option<(u32, usize, Weak<Channel>)>> = Mutex::new(None);

/// Keeps this worker from ever becoming a master under `--refork-after`. It serves on, and another
/// may be chosen. Called while the app loads, it rules out every worker.
pub fn no_refork() {
    rule_out_reforks("the app called no_refork()");
}

/// [`no_refork`], for a cause that the host has found.
pub fn rule_out_reforks(cause: &str) {
    if RULED_OUT_BY.set(cause.into()).is_ok()
        && let Some((pid, slot, channel)) =
            &*CANDIDATE.lock().unwrap_or_else(PoisonError::into_inner)
        && *pid == std::process::id()
        && let Some(channel) = channel.upgrade()
    {
        // If this fails, the supervisor has gone.
        let _ = channel.send(&Report::RuledOut { slot: *slot });
    }
}

/// The first cause that was given to [`rule_out_reforks`].
pub fn ruled_out_by() -> Option<&'static str> {
    RULED_OUT_BY.get().map(String::as_str)
}

pub(crate) fn check_not_ruled_out() -> Result<(), AppError> {
    ruled_out_by().map_or(Ok(()), |cause| Err(cause.into()))
}

/// Call it in a new worker, before the app runs. Returns whether the supervisor may choose it, and
/// tells the supervisor if not.
pub(crate) fn stand(slot: usize, channel: &Arc<Channel>) -> io::Result<bool> {
    if ruled_out_by().is_some() {
        return channel.send(&Report::RuledOut { slot }).map(|()| false);
    }
    *CANDIDATE.lock().unwrap_or_else(PoisonError::into_inner) =
        Some((std::process::id(), slot, Arc::downgrade(channel)));
    // With tokio's `signal` feature, the first runtime opens a socket pair that never closes.
    drop(tokio::runtime::Builder::new_current_thread().enable_all().build()?);
    Ok(true)
}

/// What the chosen worker has from the supervisor, in order to become a master.
pub struct Promotion {
    pub(crate) refork: u32,
    /// Its own, which its workers will share.
    pub(crate) channel: Channel,
    pub(crate) listeners: Vec<OwnedFd>,
    pub(crate) began: Instant,
}

impl Promotion {
    /// Says on `masters_channel` that the worker has drained, and waits for the answer.
    pub(crate) fn wait(slot: usize, masters_channel: &Channel) -> io::Result<Option<Self>> {
        let began = Instant::now();
        let (channel, theirs) = Channel::pair()?;
        masters_channel.send_with(&Report::Drained { slot }, &[theirs.as_fd()])?;
        drop(theirs);
        Ok(match channel.receive(&mut [0; ORDER_SIZE])? {
            Some((Order::Promote { refork }, listeners)) => {
                Some(Self { refork, channel, listeners, began })
            }
            _ => None,
        })
    }

    /// These are the server's, though they are newer than the worker.
    pub fn descriptors(&self) -> Vec<RawFd> {
        self.listeners.iter().chain([&self.channel.0]).map(AsRawFd::as_raw_fd).collect()
    }
}
