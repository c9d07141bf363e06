//! Telling a slow request from a stuck interpreter, for `--long-requests`.

use std::cell::Cell;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use pyo3::Python;

/// Until a request has run for this long, nothing is asked.
const PATIENCE: Duration = Duration::from_millis(250);

/// The I/O thread never takes the GIL, so it starts a thread that does.
#[derive(Default)]
pub(super) struct GilWatch(Cell<Option<(Instant, JoinHandle<()>)>>);

impl GilWatch {
    /// How much of the app's `stall` is known to have passed with no other thread able to run.
    pub(super) fn held_for(&self, stall: Duration) -> Duration {
        let waiting = self.0.take().filter(|(_, thread)| !thread.is_finished());
        let waited = waiting.as_ref().map(|(since, _)| since.elapsed()).unwrap_or_default();
        self.0.set(waiting.or_else(|| (stall > PATIENCE).then(ask)?));
        waited
    }
}

fn ask() -> Option<(Instant, JoinHandle<()>)> {
    let thread = std::thread::Builder::new().name("coldfork gil".into());
    Some((Instant::now(), thread.spawn(|| Python::attach(|_| ())).ok()?))
}

impl Drop for GilWatch {
    /// No thread may outlast the serving: the worker may yet fork, or end its interpreter.
    fn drop(&mut self) {
        self.0.take().map(|(_, thread)| thread.join());
    }
}
