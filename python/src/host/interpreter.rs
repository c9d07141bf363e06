//! Taking CPython through forks and an exit that it does not make itself.

use std::io;
use std::os::fd::RawFd;

use nix::errno::Errno;
use nix::sys::signal::{SigHandler, Signal, kill};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid};
use pyo3::ffi;
use pyo3::prelude::*;

use crate::carry::threads;
use crate::carry::twins::Twins;

/// Calls `fork` as `os.fork` would, with the handlers of `os.register_at_fork`. It returns whether
/// it is in a child, which then forgets the threads that did not survive.
pub(super) fn with_fork_handlers(_: Python<'_>, fork: impl FnOnce() -> bool) -> bool {
    // SAFETY: this thread holds the GIL.
    unsafe { ffi::PyOS_BeforeFork() };
    let is_child = fork();
    // SAFETY: either call undoes the one above, on its thread or on the child's copy of that.
    unsafe { if is_child { ffi::PyOS_AfterFork_Child() } else { ffi::PyOS_AfterFork_Parent() } };
    is_child
}

/// Forks a copy that sleeps until a byte comes on the descriptor `line`, and then returns true. It
/// exits if the line is shut down instead. In this process, returns false.
///
/// The copy is the supervisor's child, so that the app never waits for it. With no other Python
/// thread to forget, it has no need of the app's fork handlers, and none is run.
/// Nor is any if it `carries` the threads, which are held.
#[pyfunction]
#[pyo3(signature = (line, twins, *, has_threads, carries))]
pub(crate) fn fork_spare(
    py: Python<'_>,
    line: RawFd,
    twins: &Twins,
    has_threads: bool,
    carries: bool,
) -> io::Result<bool> {
    let mut failure = None;
    let mut fork = || {
        let forked = fork_orphan(|| if carries { threads::fork() } else { fork(py) });
        let is_spare = forked.unwrap_or_else(|error| failure.replace(error).is_some());
        if is_spare {
            twins.vacate().unwrap_or_else(|_| signal_hook::low_level::exit(1));
            sleep_on(line);
        }
        is_spare
    };
    let is_spare = if has_threads && !carries { with_fork_handlers(py, fork) } else { fork() };
    failure.map_or(Ok(is_spare), |error| Err(coldfork_master::cannot_start("a process", error)))
}

/// Runs `trial` in a child, which may crash in it, and has a few seconds. It must not use Python.
pub(crate) fn try_in_child(py: Python<'_>, trial: fn() -> io::Result<()>) -> io::Result<()> {
    if let Some(child) = fork(py)? {
        return expect_success(child);
    }
    // SAFETY: no handler is installed.
    let _ = unsafe { nix::sys::signal::signal(Signal::SIGALRM, SigHandler::SigDfl) };
    nix::unistd::alarm::set(5);
    let code = |error: io::Error| error.raw_os_error().unwrap_or(libc::ENOTSUP);
    signal_hook::low_level::exit(trial().map_or_else(code, |()| 0))
}

/// Of a child that exits with an error's number.
pub(crate) fn expect_success(child: Pid) -> io::Result<()> {
    match reap(child)? {
        WaitStatus::Exited(_, 0) => Ok(()),
        WaitStatus::Exited(_, error) => Err(io::Error::from_raw_os_error(error)),
        other => Err(io::Error::other(format!("{other:?}"))),
    }
}

/// Forks as C does, to no end but that libraries' own handlers run. Some stop their threads then.
#[pyfunction]
pub(crate) fn run_native_fork_handlers(py: Python<'_>) -> io::Result<()> {
    // It does not end by itself. While `fork` has this thread's signals blocked, another would be woken.
    let Some(child) = fork(py)? else {
        loop {
            nix::unistd::pause();
        }
    };
    let _ = kill(child, Signal::SIGKILL);
    let _ = reap(child);
    Ok(())
}

/// Returns whether this is the new process.
fn fork_orphan(fork: impl Fn() -> io::Result<Option<Pid>>) -> io::Result<bool> {
    match fork()? {
        Some(child) => match reap(child) {
            Ok(WaitStatus::Exited(_, error @ 1..)) => Err(io::Error::from_raw_os_error(error)),
            _ => Ok(false),
        },
        None => match fork() {
            Ok(None) => Ok(true),
            Ok(Some(_)) => signal_hook::low_level::exit(0),
            Err(error) => {
                signal_hook::low_level::exit(error.raw_os_error().unwrap_or(libc::EAGAIN))
            }
        },
    }
}

fn fork(_: Python<'_>) -> io::Result<Option<Pid>> {
    // SAFETY: this thread holds the GIL, so no other is in the midst of changing an object, and
    // libc resets its own locks. What else another thread holds stays locked: the host lets a child
    // go on only if it has judged each of them harmless.
    Ok(match unsafe { nix::unistd::fork() }? {
        ForkResult::Parent { child } => Some(child),
        ForkResult::Child => None,
    })
}

/// If that fails, a handler of the app's has reaped it.
fn reap(child: Pid) -> nix::Result<WaitStatus> {
    loop {
        match waitpid(child, None) {
            Err(Errno::EINTR) => {}
            outcome => return outcome,
        }
    }
}

fn sleep_on(line: RawFd) {
    let mut byte = 0u8;
    loop {
        // SAFETY: it writes one byte at most, to `byte`.
        match Errno::result(unsafe { libc::read(line, (&raw mut byte).cast(), 1) }) {
            Ok(1) => return,
            Err(Errno::EINTR) => {}
            _ => signal_hook::low_level::exit(0),
        }
    }
}

/// Frees all that the interpreter can, as a Python program does at its end. This is a worker's
/// last use of Python.
pub(super) fn tear_down(_: Python<'_>) {
    // SAFETY: this thread holds the GIL. A worker leaves by `_exit`, so the Python frames below this
    // one are never returned to, as with `Py_Exit`.
    unsafe { ffi::Py_FinalizeEx() };
}
