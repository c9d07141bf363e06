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
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use libc::{SIGABRT, c_int};
use nix::sys::memfd::{MFdFlags, memfd_create};
use pyo3::prelude::*;
use signal_hook::{flag, low_level};

/// Longer stacks go out in several writes, each of whole lines.
const ONE_WRITE: usize = 32 << 10;

pub(crate) struct Stacks {
    aborted: Arc<AtomicBool>,
    dump: Arc<Dump>,
}

impl Stacks {
    /// Call in a new worker. If it `logs_to_file`, only [`obey_abort`](Self::obey_abort) ends it.
    pub(crate) fn watch(py: Python<'_>, logs_to_file: bool) -> PyResult<Self> {
        let dump = Arc::new(Dump::new(py)?);
        py.import("faulthandler")?.call_method1("enable", (libc::STDERR_FILENO,))?;
        // That was for the other fatal signals.
        let signal = py.import("signal")?;
        signal.call_method1("signal", (SIGABRT, signal.getattr("SIG_DFL")?))?;

        let shared = dump.clone();
        // SAFETY: the action neither allocates, locks nor panics, and the system calls that it makes
        // are safe in a handler.
        unsafe { low_level::register(SIGABRT, move || drop(shared.print())) }?;
        let aborted = Arc::<AtomicBool>::default();
        flag::register(SIGABRT, aborted.clone())?;
        if !logs_to_file {
            flag::register_conditional_default(SIGABRT, aborted.clone())?;
        }
        Ok(Self { aborted, dump })
    }

    /// If SIGABRT has come, logs the stacks and lets it end the worker. Needs no GIL.
    pub(crate) fn obey_abort(&self) {
        if self.aborted.load(Ordering::Relaxed) {
            let stacks = self.dump.text().unwrap_or_else(|error| format!("no stacks: {error}"));
            tracing::error!("{}", stacks.trim_end());
            let _ = low_level::emulate_default_handler(SIGABRT);
        }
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
