//! Telling where a worker was stuck, or crashed.
//!
//! The supervisor sends a stuck worker SIGABRT. `faulthandler` would answer on stderr a word at a
//! time, and workers tend to get stuck together, so their stacks would be shuffled. Here it writes
//! to memory, from where the stacks go to stderr whole. No handler can log, so a log file gets them
//! from the I/O thread.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use libc::{SIGABRT, c_int};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::unistd::{getpid, gettid};
use pyo3::prelude::*;
use signal_hook::{SigId, low_level};

use crate::mutex::lock;

/// Longer stacks go out in several writes, each of whole lines.
const ONE_WRITE: usize = 32 << 10;

/// How long an app's hook has to answer SIGABRT. The supervisor's SIGKILL follows after a second.
const TIME_FOR_HOOK: Duration = Duration::from_millis(500);

/// The longest [`AbortDelay`]. It is noticed, and it ends, at a heartbeat.
const LONGEST_ABORT_DELAY: Duration = Duration::from_millis(590);

static ABORT_DELAYS: AtomicUsize = AtomicUsize::new(0);

/// This process's. A worker that was forked from a worker replaces the one that it inherits.
static CURRENT: Mutex<Option<Arc<Stacks>>> = Mutex::new(None);

/// The kernel's number for the I/O thread.
static IO_THREAD: AtomicI32 = AtomicI32::new(0);

/// While one exists, SIGABRT lets the I/O thread run on for a moment. It stands for requests that
/// the app has not begun, which another worker or this one's replacement can still answer.
pub(crate) struct AbortDelay(());

impl AbortDelay {
    pub(crate) fn ask() -> Self {
        ABORT_DELAYS.fetch_add(1, Ordering::Relaxed);
        Self(())
    }

    fn is_asked() -> bool {
        ABORT_DELAYS.load(Ordering::Relaxed) > 0
    }
}

impl Drop for AbortDelay {
    fn drop(&mut self) {
        ABORT_DELAYS.fetch_sub(1, Ordering::Relaxed);
    }
}

pub(crate) struct Stacks {
    aborted: Arc<AtomicBool>,
    noticed: OnceLock<Instant>,
    dump: Arc<Dump>,
    actions: Vec<SigId>,
    logs_to_file: bool,
    patience: Duration,
}

impl Stacks {
    /// Call in a new worker. If it `logs_to_file`, or has a hook for it, SIGABRT ends it only
    /// by way of [`obey_abort`](Self::obey_abort) or [`finish_abort`].
    pub(crate) fn watch(
        handle_abort: &Bound<'_, PyAny>,
        logs_to_file: bool,
    ) -> PyResult<Arc<Self>> {
        let py = handle_abort.py();
        let dump = Arc::new(Dump::new(py)?);
        let mut current = lock(&CURRENT);
        let is_hooked = match current.take() {
            // Its handlers for the signals are in place, and `signal_hook` sets them only once.
            Some(inherited) => {
                inherited.actions.iter().for_each(|&action| _ = low_level::unregister(action));
                !inherited.patience.is_zero()
            }
            None => {
                py.import("faulthandler")?.call_method1("enable", (libc::STDERR_FILENO,))?;
                // That was for the other fatal signals.
                handle_abort.call0()?.extract()?
            }
        };

        let aborted = Arc::<AtomicBool>::default();
        let shared = (dump.clone(), aborted.clone());
        let print = move || {
            if !pass_to_io_thread(&shared.1) {
                drop(shared.0.print());
                shared.1.store(true, Ordering::SeqCst);
            }
            if !is_hooked && !logs_to_file && !AbortDelay::is_asked() {
                let _ = low_level::emulate_default_handler(SIGABRT);
            }
        };
        // SAFETY: the action neither allocates, locks nor panics, and the system calls that it makes
        // are safe in a handler.
        let actions = vec![unsafe { low_level::register(SIGABRT, print) }?];
        if is_hooked {
            // Python runs a handler only once the call that is stuck has returned.
            py.import("signal")?.call_method1("siginterrupt", (SIGABRT, true))?;
        }
        let patience = if is_hooked { TIME_FOR_HOOK } else { Duration::ZERO };
        let noticed = OnceLock::new();
        let stacks = Self { aborted, noticed, dump, actions, logs_to_file, patience };
        Ok(current.insert(Arc::new(stacks)).clone())
    }

    /// If SIGABRT has come, and any hook has had its time, lets it end the worker. Needs no GIL.
    pub(crate) fn obey_abort(&self) {
        if self.aborted.load(Ordering::Relaxed)
            && self.since_noticed() >= self.patience
            && !self.is_abort_delayed()
        {
            self.abort();
        }
    }

    fn since_noticed(&self) -> Duration {
        self.noticed.get_or_init(Instant::now).elapsed()
    }

    fn is_abort_delayed(&self) -> bool {
        AbortDelay::is_asked() && self.since_noticed() < LONGEST_ABORT_DELAY
    }

    fn abort(&self) {
        if self.logs_to_file {
            let stacks = self.dump.text().unwrap_or_else(|error| format!("no stacks: {error}"));
            tracing::error!("{}", stacks.trim_end());
        }
        let _ = low_level::emulate_default_handler(SIGABRT);
    }
}

/// Call on a new I/O thread, which has every signal blocked.
pub(crate) fn take_aborts_here() {
    // SAFETY: the set is initialized before it is read, and both numbers are valid.
    unsafe {
        let mut signals = std::mem::zeroed();
        libc::sigemptyset(&mut signals);
        libc::sigaddset(&mut signals, SIGABRT);
        libc::sigaddset(&mut signals, libc::SIGRTMAX());
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &signals, std::ptr::null_mut());
    }
    IO_THREAD.store(gettid().as_raw(), Ordering::Relaxed);
}

/// Has the I/O thread handle SIGABRT, if that is another thread, and waits until it has `printed`.
/// It then accepts no connection in the worker's last moments. This runs in a signal handler.
fn pass_to_io_thread(printed: &AtomicBool) -> bool {
    let thread = IO_THREAD.load(Ordering::Relaxed);
    // SAFETY: the call takes integers, and fails if this process has no such thread.
    let send = || unsafe { libc::syscall(libc::SYS_tgkill, getpid().as_raw(), thread, SIGABRT) };
    let has_printed = |_| {
        std::thread::sleep(Duration::from_millis(1));
        printed.load(Ordering::SeqCst)
    };
    thread != gettid().as_raw() && send() == 0 && (0..500).any(has_printed)
}

/// Ends a worker whose hook has answered SIGABRT.
#[pyfunction]
pub(crate) fn finish_abort() {
    if let Some(stacks) = &*lock(&CURRENT) {
        while stacks.is_abort_delayed() {
            std::thread::sleep(Duration::from_millis(10));
        }
        stacks.abort();
    }
}

struct Dump {
    file: File,
    /// Makes `faulthandler` write to the file. A signal is the one way to ask it without the GIL.
    signal: c_int,
    title: String,
}

impl Dump {
    fn new(py: Python<'_>) -> PyResult<Self> {
        let file = memfd_create(c"stacks", MFdFlags::MFD_CLOEXEC).map_err(io::Error::from)?;
        let signal = libc::SIGRTMAX();
        py.import("faulthandler")?.call_method1("register", (signal, file.as_raw_fd()))?;
        let title = format!("worker {} was aborted here\n", std::process::id());
        Ok(Self { file: file.into(), signal, title })
    }

    /// Takes every thread's stack, and prints them. It runs in a signal handler.
    fn print(&self) -> io::Result<()> {
        let mut file = &self.file;
        file.set_len(0)?;
        file.rewind()?;
        file.write_all(self.title.as_bytes())?;
        low_level::raise(self.signal)?;

        let (mut buffer, mut printed) = ([0; ONE_WRITE], 0);
        loop {
            let len = file.read_at(&mut buffer, printed)?;
            let Some(end) = buffer[..len].iter().rposition(|&byte| byte == b'\n') else {
                return Ok(());
            };
            // `Stderr`'s own `write` would take a lock.
            printed += nix::unistd::write(io::stderr(), &buffer[..=end])? as u64;
        }
    }

    fn text(&self) -> io::Result<String> {
        let (mut file, mut text) = (&self.file, String::new());
        file.rewind()?;
        file.read_to_string(&mut text)?;
        Ok(text)
    }
}
