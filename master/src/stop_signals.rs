//! The signals that stop a worker, as descriptors that become readable.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, OnceLock, PoisonError};

use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use signal_hook::SigId;
use signal_hook::consts::{SIGCHLD, SIGINT, SIGQUIT, SIGTERM};

use crate::sys::Dispositions;

/// `signal_hook` installs a signal's handler only once in a program. A promoted master takes
/// these out, so its workers have to put them back.
static HANDLERS: OnceLock<Dispositions> = OnceLock::new();

/// What the app has had SIGCHLD do. A master needs that signal, and gives it back to its workers.
static APP_S_SIGCHLD: Mutex<Option<Dispositions>> = Mutex::new(None);

fn app_s_sigchld() -> MutexGuard<'static, Option<Dispositions>> {
    APP_S_SIGCHLD.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Call before a master takes the signal. A promoted one has done so as it stopped being a worker.
pub(crate) fn note_app_s_sigchld() -> io::Result<()> {
    app_s_sigchld().get_or_insert(Dispositions::of(&[SIGCHLD])?);
    Ok(())
}

/// Whether each has come since this process became a worker.
static RECEIVED: LazyLock<[(i32, Arc<AtomicBool>); 3]> =
    LazyLock::new(|| [SIGTERM, SIGINT, SIGQUIT].map(|signal| (signal, Arc::default())));

/// The signals that have told this worker to stop. Each is here before its descriptor is readable.
pub fn stop_signals_received() -> Vec<i32> {
    let received = RECEIVED.iter().filter(|(_, flag)| flag.load(Ordering::SeqCst));
    received.map(|&(signal, _)| signal).collect()
}

/// A worker's hold on them.
pub(crate) struct StopSignals {
    actions: Vec<SigId>,
    as_in_master: Dispositions,
}

impl StopSignals {
    /// Also returns the descriptors that mean "drain" and "quit".
    pub(crate) fn catch() -> io::Result<(Self, [OwnedFd; 2])> {
        // One that came between two of the steps would set its flag, and wake no one.
        let stops = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGQUIT]);
        let mask = stops.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let caught = Self::register();
        mask.thread_set_mask()?;
        caught
    }

    fn register() -> io::Result<(Self, [OwnedFd; 2])> {
        let as_in_master = Dispositions::of(&[SIGTERM, SIGINT, SIGQUIT, SIGCHLD])?;
        let mut caught = Self { actions: Vec::new(), as_in_master };
        app_s_sigchld().take().map_or(Ok(()), |it| it.restore())?;
        // Actions run in this order, so the thread that a descriptor wakes finds the flag set.
        for (signal, flag) in &*RECEIVED {
            flag.store(false, Ordering::SeqCst);
            caught.actions.push(signal_hook::flag::register(*signal, flag.clone())?);
        }
        let fds = [caught.readable_on(&[SIGTERM])?, caught.readable_on(&[SIGINT, SIGQUIT])?];
        let installed = Dispositions::of(&[SIGTERM, SIGINT, SIGQUIT])?;
        HANDLERS.get_or_init(|| installed).restore()?;
        Ok((caught, fds))
    }

    /// Makes these signals, and the one that a master reaps by, do what they did in the master.
    pub(crate) fn release(self) -> io::Result<()> {
        self.actions.into_iter().for_each(|action| _ = signal_hook::low_level::unregister(action));
        note_app_s_sigchld()?;
        self.as_in_master.restore()
    }

    /// tokio's signals pass through one pipe per program. If the app used tokio while it loaded,
    /// all workers would share that pipe, and take each other's wake-ups.
    fn readable_on(&mut self, signals: &[i32]) -> io::Result<OwnedFd> {
        let (reader, writer) = UnixStream::pair()?;
        for &signal in signals {
            self.actions.push(signal_hook::low_level::pipe::register(signal, writer.try_clone()?)?);
        }
        Ok(reader.into())
    }
}
