//! The kernel's side of the signals that a worker shares with its app. `_host/signals.py` has
//! Python's, and the reasons.

use std::sync::Mutex;

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, SigmaskHow, Signal, sigaction};
use pyo3::prelude::*;

use crate::mutex::lock;
use crate::traceback::describe;

const STOP_SIGNALS: [Signal; 3] = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGQUIT];

/// The worker's handler for each of them.
static HANDLERS: Mutex<Vec<(Signal, SigAction)>> = Mutex::new(Vec::new());

fn set_default(signal: Signal) -> SigAction {
    let default = SigAction::new(SigHandler::SigDfl, SaFlags::empty(), SigSet::empty());
    // SAFETY: the default action runs no code, and the previous handler is never called from here.
    unsafe { sigaction(signal, &default) }.expect("it can be handled")
}

/// Takes the import's handlers from the kernel, or a worker's own would go on to call them. Call
/// once, in the master.
#[pyfunction]
pub(crate) fn withdraw_stop_handlers() {
    for signal in STOP_SIGNALS {
        set_default(signal);
    }
}

/// Remembers the handlers of a new worker, which has one thread.
#[pyfunction]
pub(crate) fn note_stop_handlers() {
    while_blocked(|| {
        *lock(&HANDLERS) = STOP_SIGNALS.map(|signal| (signal, set_default(signal))).into();
        restore_stop_handlers();
    });
}

/// Puts them back.
#[pyfunction]
pub(crate) fn restore_stop_handlers() {
    for (signal, action) in &*lock(&HANDLERS) {
        // SAFETY: this very action was installed for this signal, by `signal_hook`.
        unsafe { sigaction(*signal, action) }.expect("it can be handled");
    }
}

/// The signals that have told this worker to stop.
#[pyfunction]
pub(crate) fn stop_signals_received() -> Vec<i32> {
    coldfork_master::stop_signals_received()
}

/// Whether one of them has told it to stop at once.
#[pyfunction]
pub(crate) fn was_interrupted() -> bool {
    stop_signals_received().iter().any(|&signal| signal != libc::SIGTERM)
}

/// A thread that `run` starts takes no signal but its own faults, so the app's alarm always
/// interrupts the app.
pub(crate) fn while_blocked<T>(run: impl FnOnce() -> T) -> T {
    use Signal::{SIGBUS, SIGFPE, SIGILL, SIGSEGV};
    let mut blocked = SigSet::all();
    [SIGBUS, SIGFPE, SIGILL, SIGSEGV].into_iter().for_each(|fault| blocked.remove(fault));
    let before = blocked.thread_swap_mask(SigmaskHow::SIG_BLOCK).expect("the request is valid");
    let outcome = run();
    before.thread_set_mask().expect("the request is valid");
    outcome
}

/// Runs the app's handlers for the signals that came between requests, so that none of them raises
/// in the next. Does nothing on other threads than the main one.
pub(crate) fn run_handlers(py: Python<'_>) {
    if let Err(error) = py.check_signals() {
        tracing::error!("a signal handler failed\n{}", describe(py, &error));
    }
}

/// The same, and the calls that other threads have left for the main one.
pub(crate) fn run_pending_calls(py: Python<'_>) {
    run_handlers(py);
    // SAFETY: we hold the GIL.
    if unsafe { pyo3::ffi::Py_MakePendingCalls() } != 0 {
        tracing::error!("a pending call failed\n{}", describe(py, &PyErr::fetch(py)));
    }
}
