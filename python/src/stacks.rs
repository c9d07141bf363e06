//! Putting a stuck worker's Python stacks in the log file.
//!
//! The supervisor sends such a worker SIGABRT. `faulthandler` answers on stderr, and passes the
//! signal on to the handler before it. No handler can log, so this one leaves that to the I/O thread.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::memfd::{MFdFlags, memfd_create};
use pyo3::prelude::*;

pub(crate) struct Stacks {
    aborted: Arc<AtomicBool>,
    /// Where `faulthandler` writes at `SIGRTMAX`. A signal is the one way to ask it without the GIL.
    dump: File,
}

impl Stacks {
    /// Call in a new worker, before it enables `faulthandler`.
    pub(crate) fn watch(py: Python<'_>) -> PyResult<Self> {
        let dump = memfd_create(c"stacks", MFdFlags::MFD_CLOEXEC).map_err(io::Error::from)?;
        let faulthandler = py.import("faulthandler")?;
        // The app may have enabled it, and then it would end the worker before our turn.
        faulthandler.call_method0("disable")?;
        faulthandler.call_method1("register", (libc::SIGRTMAX(), dump.as_raw_fd()))?;
        let aborted = Arc::<AtomicBool>::default();
        signal_hook::flag::register(libc::SIGABRT, aborted.clone())?;
        Ok(Self { aborted, dump: dump.into() })
    }

    /// If SIGABRT has come, logs the stacks and lets it end the worker. Needs no GIL.
    pub(crate) fn obey_abort(&self) {
        if self.aborted.load(Ordering::Relaxed) {
            let stacks = self.read().unwrap_or_else(|error| format!("no stacks: {error}"));
            tracing::error!("the worker was aborted here\n{stacks}");
            std::process::abort();
        }
    }

    fn read(&self) -> io::Result<String> {
        signal_hook::low_level::raise(libc::SIGRTMAX())?;
        let (mut dump, mut text) = (&self.dump, String::new());
        dump.rewind()?;
        dump.read_to_string(&mut text)?;
        Ok(text)
    }
}
