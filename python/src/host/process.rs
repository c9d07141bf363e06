//! This process's part in the server, as steps for the Python host to take.

use std::os::fd::{IntoRawFd, RawFd};
use std::sync::{Arc, Mutex};

use clap::ValueEnum;
use coldfork::{Exit, Mode};
use coldfork_master::stats::ForkPoint;
use coldfork_master::{Child, Claim, Forked, Master, MasterContext, Promotion, Vacancy};
use coldfork_worker::Notice;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use super::interpreter;
use super::options::Options;
use crate::carry::threads;
use crate::heap::collector::CollectionTimer;
use crate::heap::free_pools;
use crate::io_thread::{IoThread, Vitals};
use crate::mutex::lock;
use crate::stacks::Stacks;
use crate::traceback::Explain;

/// A step that is not for the present role is a bug, and panics.
#[pyclass(frozen, module = "coldfork._native")]
pub(crate) struct Process {
    #[pyo3(get)]
    options: Py<Options>,
    role: Mutex<Role>,
}

/// Each is `None` until, or unless, the process is that.
#[derive(Default)]
struct Role {
    master: Option<Master>,
    worker: Option<Child>,
    stacks: Option<Arc<Stacks>>,
    promotion: Option<Promotion>,
}

/// A [`coldfork_master::Duty`].
#[pyclass(frozen, module = "coldfork._native")]
pub(crate) enum Duty {
    Fork { slot: usize, worker: u32 },
    WorkerExited { pid: u32 },
    PredecessorLeft {},
    Leave { is_last: bool },
}

impl Process {
    pub(super) fn new(options: Py<Options>) -> Self {
        Self { options, role: Mutex::default() }
    }

    fn as_master<T>(&self, step: impl FnOnce(&mut Master) -> T) -> T {
        step(lock(&self.role).master.as_mut().expect("it is a master"))
    }

    fn as_worker<T>(&self, step: impl FnOnce(&mut Child) -> T) -> T {
        step(lock(&self.role).worker.as_mut().expect("it is a worker"))
    }

    fn take_master(&self) -> Master {
        lock(&self.role).master.take().expect("it is a master")
    }
}

fn context() -> &'static MasterContext {
    MasterContext::get().expect("the master has begun")
}

fn failure(what: String, cause: String) -> anyhow::Error {
    anyhow::anyhow!(cause).context(what)
}

#[pymethods]
impl Process {
    /// Gets the listeners from the supervisor, and gives up root.
    #[pyo3(signature = (*, is_keeper))]
    fn begin(&self, py: Python<'_>, is_keeper: bool) {
        let settings = &self.options.get().settings;
        py.detach(|| lock(&self.role).master = Master::begin_as(settings, is_keeper));
    }

    #[getter]
    fn generation(&self) -> u32 {
        context().generation
    }

    #[getter]
    fn supervisor_pid(&self) -> u32 {
        context().supervisor_pid
    }

    #[getter]
    fn listeners(&self) -> Vec<(String, RawFd)> {
        context().listeners.iter().map(|(address, fd)| (address.to_string(), *fd)).collect()
    }

    fn take_notes(&self) -> Option<RawFd> {
        context().take_notes().map(IntoRawFd::into_raw_fd)
    }

    /// Ends this master or worker.
    fn fail(&self, py: Python<'_>, what: String, cause: String) {
        py.detach(|| match (&*lock(&self.role), &*failure(what, cause)) {
            (Role { master: Some(master), .. }, error) => master.fail(error),
            (Role { worker: Some(worker), .. }, error) => worker.fail(error),
            _ => unreachable!("it has begun"),
        });
    }

    // A master's steps.

    fn leave_load_to_workers(&self) {
        self.as_master(|master| master.leave_load_to_workers());
    }

    fn hand_over(&self, master_pid: u32, stays: bool) {
        self.as_master(|master| master.hand_over(master_pid, stays));
    }

    fn name_heir(&self, master_pid: u32) -> std::io::Result<()> {
        self.as_master(|master| master.name_heir(master_pid))
    }

    fn become_keeper(&self) {
        self.take_master().become_keeper();
    }

    fn take_over(&self, line: Option<RawFd>) -> std::io::Result<()> {
        self.as_master(|master| master.take_over(line))
    }

    /// Call once the heap is frozen, in this `mode`.
    fn announce(&self, py: Python<'_>, mode: &str) -> PyResult<()> {
        let mode = Mode::from_str(mode, false).map_err(PyValueError::new_err)?;
        free_pools::release(py);
        if mode == Mode::Immortal {
            crate::heap::huge_pages::collapse();
        }
        self.as_master(|master| master.announce(&crate::heap::pages(), Some(mode)));
        Ok(())
    }

    /// Without the GIL, as the app may have threads in the master.
    fn next_duty(&self, py: Python<'_>) -> Duty {
        use coldfork_master::Duty::{Fork, Leave, PredecessorLeft, WorkerExited};
        match py.detach(|| self.as_master(Master::next_duty)) {
            Fork(Vacancy { slot, worker }) => Duty::Fork { slot, worker },
            WorkerExited(pid) => Duty::WorkerExited { pid },
            PredecessorLeft => Duty::PredecessorLeft {},
            Leave { is_last } => Duty::Leave { is_last },
        }
    }

    /// As `os.fork`, but that it returns `None` if it fails. One that `carries` threads is as
    /// `carry.fork`.
    fn fork(&self, py: Python<'_>, slot: usize, worker: u32, carries: bool) -> Option<u32> {
        let mut outcome = Some(0);
        let mut fork = || {
            let (master, vacancy) = (self.take_master(), Vacancy { slot, worker });
            match if carries {
                master.fork_by(threads::fork, vacancy)
            } else {
                master.fork(vacancy)
            } {
                Forked::Master(master, pid) => {
                    (lock(&self.role).master, outcome) = (Some(master), pid)
                }
                Forked::Worker(child) => lock(&self.role).worker = Some(child),
            }
            outcome == Some(0)
        };
        _ = if carries { fork() } else { interpreter::with_fork_handlers(py, fork) };
        outcome
    }

    fn fill(&self, slot: usize, worker: u32) {
        let child = self.take_master().fill(Vacancy { slot, worker });
        lock(&self.role).worker = Some(child);
    }

    fn decline(&self, slot: usize, worker: u32, what: String, cause: String) {
        self.as_master(|master| master.decline(Vacancy { slot, worker }, &*failure(what, cause)));
    }

    fn leave_as_master(&self) {
        self.as_master(|master| master.leave());
    }

    // A worker's steps.

    /// `handle_abort` is to set Python's handler for ABRT, and say whether to wait for it.
    fn watch_stacks(&self, handle_abort: &Bound<'_, PyAny>) -> PyResult<()> {
        let stacks = Stacks::watch(handle_abort, self.options.get().logs_to_file())?;
        lock(&self.role).stacks = Some(stacks);
        Ok(())
    }

    #[pyo3(signature = (place, *, reason, help, private_bytes))]
    fn report_fork_point(
        &self,
        place: (String, u32),
        reason: String,
        help: String,
        private_bytes: u64,
    ) {
        let fork_point = ForkPoint { file: place.0, line: place.1, reason, help, private_bytes };
        self.as_worker(|worker| worker.report_fork_point(fork_point));
    }

    #[pyo3(signature = (*, is_lost))]
    fn report_claim(&self, is_lost: bool) {
        self.as_worker(|worker| {
            worker.report_claim(if is_lost { Claim::Lost } else { Claim::Held })
        });
    }

    /// The thread that is to own the worker's sockets. An interface starts it.
    fn io_thread(&self, timer: Py<CollectionTimer>, on_interrupt: Option<Py<PyAny>>) -> IoThread {
        let stacks = lock(&self.role).stacks.clone().expect("they are being watched");
        let vitals = Vitals { collector: timer, stacks, on_interrupt };
        let graceful_timeout = self.options.get().settings.graceful_timeout;
        let mut worker = self.as_worker(Child::take_worker);
        let notify = worker.notify;
        worker.notify = Box::new(move |notice| {
            if matches!(notice, Notice::Idle) {
                free_pools::release_soon();
            }
            notify(notice);
        });
        IoThread::new(worker, vitals, graceful_timeout)
    }

    /// If this drained worker is to become a master, returns the descriptors that it got for that.
    fn await_promotion(&self, py: Python<'_>) -> Option<Vec<RawFd>> {
        let promotion = py.detach(|| self.as_worker(|worker| worker.await_promotion()))?;
        Some(lock(&self.role).promotion.insert(promotion).descriptors())
    }

    fn lingers(&self) -> bool {
        self.as_worker(|worker| worker.lingers())
    }

    fn beat(&self) {
        self.as_worker(|worker| worker.beat());
    }

    fn refuse_promotion(&self, cause: String) {
        let promotion = lock(&self.role).promotion.take().expect("it has been chosen");
        self.as_worker(|worker| worker.refuse(promotion, &*anyhow::anyhow!(cause)));
    }

    fn promote(&self) {
        let Role { master, worker, promotion, .. } = &mut *lock(&self.role);
        let (worker, promotion) = worker.take().zip(promotion.take()).expect("it has been chosen");
        *master = Some(Master::promoted(worker, promotion));
    }

    /// Calls `finish`, and exits.
    fn leave(&self, finish: &Bound<'_, PyAny>) {
        let worker = lock(&self.role).worker.take().expect("it is a worker");
        worker.leave(|exit| {
            if let Err(error) = finish.call0().explain(finish.py()) {
                tracing::error!("a worker failed as it left\n{error}");
            }
            if exit == Exit::Teardown {
                interpreter::tear_down(finish.py());
            }
        });
    }
}
