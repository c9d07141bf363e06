//! A fork that carries the process's threads, and gives them descriptors of their own.
//!
//! - [`rest`] tells whether a thread is at rest, and so can be held.
//! - [`threads`] holds them, forks, and starts each again in the child. [`machine`] has its registers.
//! - [`owners`] finds those that hold a lock which would not know them in a child.
//! - [`twins`] copies each descriptor that lies within the process, with [`pairs`] and [`ring`].
//!
//! `_fork/carrier.py` has the order of these steps.

#[allow(unsafe_code)]
mod machine;
mod owners;
mod pairs;
mod rest;
#[allow(unsafe_code)]
mod ring;
#[allow(unsafe_code)]
pub(crate) mod threads;
#[allow(unsafe_code)]
pub(crate) mod twins;

use std::io;
use std::sync::mpsc;
use std::time::{Duration, Instant};

/// So that a thread which is seldom at rest is caught there, and a busy one is not starved.
const BETWEEN_LOOKS: Duration = Duration::from_micros(300);

/// Holds every other thread as it comes to rest. Returns those that have not in time.
fn hold_all(patience: Duration) -> io::Result<Vec<threads::Id>> {
    let deadline = Instant::now() + patience;
    loop {
        let mut restless = Vec::new();
        for id in threads::unheld()? {
            if !rest::Call::of(id).map_or(Ok(false), |call| threads::hold(id, call))? {
                restless.push(id);
            }
        }
        // A thread may have started another just before it was held.
        if threads::are_all_held() || (!restless.is_empty() && Instant::now() > deadline) {
            return Ok(restless);
        }
        if !restless.is_empty() {
            std::thread::sleep(BETWEEN_LOOKS);
        }
    }
}

/// Carries one thread into a child, where it has to answer. This is for a process that then exits.
fn rehearse() -> io::Result<()> {
    let (ask, question) = mpsc::channel::<()>();
    let thread = std::thread::Builder::new().spawn(move || question.recv().is_ok())?;
    if !hold_all(Duration::from_secs(2))?.is_empty() {
        return Err(io::Error::other("the kernel does not say where a thread waits"));
    }
    let carried = threads::held();
    if let Some(child) = threads::fork()? {
        return crate::host::interpreter::expect_success(child);
    }
    threads::revive(&carried)?;
    threads::release(&threads::held());
    let has_answered = ask.send(()).is_ok() && thread.join().is_ok_and(|it| it);
    signal_hook::low_level::exit(i32::from(!has_answered))
}

#[pyo3::pymodule(name = "carry")]
pub(crate) mod exports {
    use std::collections::BTreeSet;
    use std::io;
    use std::time::Duration;

    use pyo3::prelude::*;

    use super::threads::{self, Id};
    #[pymodule_export]
    use super::twins::Twins;
    use crate::host::interpreter;

    /// Why threads cannot be carried here, if a trial shows that. Call it before the app is loaded.
    #[pyfunction]
    fn refusal(py: Python<'_>) -> Option<String> {
        if !super::machine::IS_KNOWN {
            return Some("only x86-64 with glibc can carry threads".into());
        }
        let trial = interpreter::try_in_child(py, super::rehearse);
        trial.err().map(|error| format!("this system cannot carry threads: {error}"))
    }

    /// Holds every other thread as it comes to rest. Returns those that have not in so many seconds.
    #[pyfunction]
    fn hold(py: Python<'_>, patience: f64) -> io::Result<Vec<Id>> {
        py.detach(|| super::hold_all(Duration::from_secs_f64(patience)))
    }

    #[pyfunction]
    fn held() -> Vec<Id> {
        threads::held()
    }

    /// Those of the held threads that hold a lock which knows its owner by the kernel's id.
    #[pyfunction]
    fn lock_owners() -> io::Result<BTreeSet<Id>> {
        super::owners::among(&threads::held())
    }

    /// If it is at rest: its system call's first argument, and whether that has a timeout, and is
    /// a wait on a futex.
    #[pyfunction]
    fn rest_of(id: Id) -> Option<(u64, bool, bool)> {
        let call = threads::call_of(id).or_else(|| super::rest::Call::of(id))?;
        Some((call.arguments[0], call.has_timeout(), call.number == libc::SYS_futex))
    }

    #[pyfunction]
    fn release(ids: Vec<Id>) {
        threads::release(&ids);
    }

    /// Whether the held threads are to go on if this one comes to wait, as it may be waiting for them.
    #[pyfunction]
    fn watch(is_on: bool) {
        threads::watch(is_on);
    }

    /// As `os.fork`, but with no handlers. The child is to [`revive`] the threads.
    #[pyfunction]
    fn fork() -> io::Result<i32> {
        Ok(threads::fork()?.map_or(0, |child| child.as_raw()))
    }

    /// Starts these threads of the parent's again, still held. Returns their new ids.
    #[pyfunction]
    fn revive(ids: Vec<Id>) -> io::Result<Vec<Id>> {
        threads::revive(&ids)
    }
}
