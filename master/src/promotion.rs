//! How a worker that has drained becomes a master, or declines to.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use coldfork_worker::AppError;

use crate::leftovers::{self, Descriptors};
use crate::lifecycle::{Lifecycle, Released};
use crate::protocol::{Channel, Failure, ORDER_SIZE, Order, Report};

/// Forks inherit it, so a master that sets it rules out all of its workers.
static IS_RULED_OUT: AtomicBool = AtomicBool::new(false);
/// In a worker that could be promoted: its pid, its slot, and its way to the supervisor.
static CANDIDATE: Mutex<Option<(u32, usize, Weak<Channel>)>> = Mutex::new(None);

/// Keeps this worker from ever becoming a master under `--refork-after`. It serves on, and another
/// may be chosen. Called while the app loads, it rules out every worker.
pub fn no_refork() {
    if !IS_RULED_OUT.swap(true, Ordering::SeqCst)
        && let Some((pid, slot, channel)) =
            &*CANDIDATE.lock().unwrap_or_else(PoisonError::into_inner)
        && *pid == std::process::id()
        && let Some(channel) = channel.upgrade()
    {
        // If this fails, the supervisor has gone.
        let _ = channel.send(&Report::RuledOut { slot: *slot });
    }
}

pub(crate) fn is_ruled_out() -> bool {
    IS_RULED_OUT.load(Ordering::SeqCst)
}

/// A worker that the supervisor may choose.
pub(crate) struct Candidate {
    slot: usize,
    channel: Arc<Channel>,
    /// What it had before the app opened anything.
    inherited: Descriptors,
}

/// What a promoted worker has from the supervisor.
pub(crate) struct Promotion {
    pub(crate) refork: u32,
    /// Its own, which its workers will share.
    pub(crate) channel: Channel,
    pub(crate) listeners: Vec<OwnedFd>,
}

impl Candidate {
    /// Call it in a new worker, before the app runs. It tells the supervisor if it returns `None`.
    pub(crate) fn enter(
        app: &impl Lifecycle,
        slot: usize,
        channel: &Arc<Channel>,
    ) -> io::Result<Option<Self>> {
        if app.cannot_refork().is_some() || is_ruled_out() {
            return channel.send(&Report::RuledOut { slot }).map(|()| None);
        }
        *CANDIDATE.lock().unwrap_or_else(PoisonError::into_inner) =
            Some((std::process::id(), slot, Arc::downgrade(channel)));
        // With tokio's `signal` feature, the first runtime opens a socket pair that never closes.
        drop(tokio::runtime::Builder::new_current_thread().enable_all().build()?);
        Ok(Some(Self { slot, channel: channel.clone(), inherited: Descriptors::open_now()? }))
    }

    /// Tells the supervisor that the worker has drained. If it is the chosen one, readies `app` to
    /// be forked. `None` means that the worker is to exit as any other does.
    pub(crate) fn await_promotion(self, app: &mut impl Lifecycle) -> io::Result<Option<Promotion>> {
        let (channel, theirs) = Channel::pair()?;
        self.channel.send_with(&Report::Drained { slot: self.slot }, &[theirs.as_fd()])?;
        drop(theirs);
        let Some((Order::Promote { refork }, listeners)) = channel.receive(&mut [0; ORDER_SIZE])?
        else {
            return Ok(None);
        };
        match self.prepare(app, &channel) {
            Ok(()) => Ok(Some(Promotion { refork, channel, listeners })),
            Err(error) => {
                let failure = Failure::of(&*error);
                self.channel.send(&Report::Refused { slot: self.slot, failure }).map(|()| None)
            }
        }
    }

    fn prepare<A: Lifecycle>(&self, app: &mut A, own: &Channel) -> Result<(), AppError> {
        let Released { obstacles: mut left, mut harmless, reopens_files } =
            if is_ruled_out() { Released::default() } else { app.before_refork()? };
        if is_ruled_out() {
            return Err("the app called no_refork()".into());
        }
        // The app has better names for what it knows of, so that is not listed twice.
        if left.is_empty() {
            if !app.reports_threads() {
                left.extend(leftovers::lasting_threads());
            }
            harmless.push(own.0.as_raw_fd());
            left.extend(self.inherited.unshareable_since(&harmless, reopens_files)?);
        }
        if !left.is_empty() {
            let (left, hook) = (left.join("; "), A::RELEASING_HOOK);
            return Err(
                format!("a fork cannot carry {left}\nhelp: end or close each in {hook}").into()
            );
        }
        app.freeze_again()
    }
}
