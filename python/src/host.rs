//! A Python app's life in a master and its workers: the load, the forks and the exits.
//!
//! The steps are in order here. Most of them are said in Python, in `coldfork/_host/`.

#[allow(unsafe_code)]
mod interpreter;
mod load;

use std::ffi::OsStr;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use coldfork::{AppError, Identity, Mode, ReforkAfter, Settings};
use coldfork_config::python::Options;
use coldfork_master::{Lifecycle, Released};
use coldfork_worker::Worker;
use pyo3::call::PyCallArgs;
use pyo3::prelude::*;

use self::interpreter::Forking;
use crate::gunicorn::{Setup, mention_body_limit};
use crate::heap::collector::Collector;
use crate::interface::Interface;
use crate::io_thread::{IoThread, Vitals};
use crate::signals;
use crate::stacks::Stacks;
use crate::traceback::Explain;

const FILES: &str = "coldfork._host.files";
const HOOKS: &str = "coldfork._host.hooks";
const MASTER: &str = "coldfork._host.master";
const REFORK: &str = "coldfork._host.refork.steps";
const WORKER: &str = "coldfork._host.worker";

/// Serves the app that `options` names. The supervisor never imports it.
pub(crate) fn serve(options: &Options, mode: Mode, settings: Settings) -> anyhow::Result<()> {
    let gunicorn = if coldfork_master::is_master() {
        Some(Setup::open_logs(options, &settings)?)
    } else {
        crate::supervisor::leave_interpreter(&settings);
        None
    };
    let (options, own_settings) = (options.clone(), settings.clone());
    let load = || {
        let gunicorn = gunicorn.expect("only a master loads");
        Ok(Python::attach(|py| Host::load(py, options, mode, &own_settings, gunicorn))?)
    };
    Ok(coldfork_master::host(settings, load)?)
}

struct Host {
    options: Options,
    /// Under `--no-preload`, only a worker has one.
    interface: Option<Box<dyn Interface>>,
    collector: Arc<Collector>,
    /// If so, what Python would write to stderr has to be passed on to the log.
    logs_to_file: bool,
    graceful_timeout: Duration,
    stage: Stage,
}

enum Stage {
    Master,
    Forking(Forking),
    Worker(Arc<Stacks>),
    Finished,
}

impl Host {
    fn load(
        py: Python<'_>,
        options: Options,
        mode: Mode,
        settings: &Settings,
        gunicorn: Setup,
    ) -> anyhow::Result<Self> {
        // With no app in the master, a freeze would have nothing to keep shared.
        let mode = if options.no_preload && mode != Mode::Disabled { Mode::Enabled } else { mode };
        let mut host = Self {
            options,
            interface: None,
            collector: Arc::new(Collector::before_load(py, mode)?),
            logs_to_file: settings.log_file.as_deref().is_some_and(|path| path != Path::new("-")),
            graceful_timeout: settings.graceful_timeout,
            stage: Stage::Master,
        };
        // Now, so that workers share it.
        py.import(WORKER)?;
        gunicorn.register_hooks(py, &host.options).explain(py)?;
        mention_body_limit(py, settings)?;
        let is_warm = !host.options.warm_up.is_empty();
        let loaded = host.import(py, settings).and_then(|()| host.freeze(py, is_warm));
        if loaded.is_err() {
            log_failure("cannot undo the load", call(MASTER, "undo_load", ()));
        }
        signals::withdraw_stop_handlers();
        loaded.map(|()| host)
    }

    fn import(&mut self, py: Python<'_>, settings: &Settings) -> anyhow::Result<()> {
        let Options { pythonpath, chdir, env, pre_fork, .. } = &self.options;
        let pythonpath: Vec<&OsStr> = pythonpath.iter().map(AsRef::as_ref).collect();
        let directory = chdir.as_ref().map(|path| path.as_os_str());
        call("coldfork._host.load", "enter", (directory, pythonpath, env))?;
        call(MASTER, "before_load", (settings.workers == Some(1),))?;
        if !self.options.no_preload {
            self.interface = Some(load::import(py, &self.options, self.logs_to_file)?);
        }
        call(HOOKS, "register_master_flags", (pre_fork,)).context("cannot load a hook")?;
        call(MASTER, "after_load", ())?;
        call(MASTER, "release", ()).context("cannot prepare the app for a fork")?;
        if settings.refork_after != ReforkAfter::Off && self.cannot_refork().is_none() {
            call(REFORK, "enable", ())?;
        }
        Ok(())
    }

    /// A process `is_warm` once it has answered requests, and so knows which code they run.
    fn freeze(&self, py: Python<'_>, is_warm: bool) -> anyhow::Result<()> {
        if is_warm && self.collector.mode() == Mode::Immortal {
            call("coldfork._freeze.hot_code", "gather", ())?;
        }
        self.collector.after_load(py).explain(py).context("cannot freeze the heap")?;
        call(FILES, "note_inherited", (self.collector.freezes(),))
    }

    fn start_worker(&mut self, py: Python<'_>, identity: &Identity) -> anyhow::Result<()> {
        self.collector.after_fork(py)?;
        self.stage = Stage::Worker(Stacks::watch(py, self.logs_to_file)?);
        let failed = "cannot start the app in a worker";
        call(WORKER, "start", (identity.worker, identity.generation)).context(failed)?;
        if self.interface.is_none() {
            self.interface = Some(load::import(py, &self.options, self.logs_to_file)?);
        }
        call(WORKER, "ready", ()).context(failed)
    }
}

/// Calls a function of the package for its effect. An error is the traceback.
fn call(module: &str, name: &str, arguments: impl for<'py> PyCallArgs<'py>) -> anyhow::Result<()> {
    Python::attach(|py| py.import(module)?.call_method1(name, arguments).map(drop).explain(py))
}

fn log_failure(what: &str, outcome: anyhow::Result<()>) {
    if let Err(error) = outcome {
        tracing::error!("{what}\n{error}");
    }
}

impl Lifecycle for Host {
    const RELEASING_HOOK: &str =
        "a --pre-fork or --worker-exit hook, or in an ASGI app's lifespan shutdown";

    fn mode(&self) -> Option<Mode> {
        Some(self.collector.mode())
    }

    fn heap_pages(&self) -> Vec<Range<usize>> {
        crate::heap::pages()
    }

    fn before_fork(&mut self, worker: u32) -> Result<(), AppError> {
        call(MASTER, "before_fork", (worker,)).context("the --pre-fork hook failed")?;
        self.stage = Stage::Forking(Forking::begin());
        Ok(())
    }

    fn after_fork_in_master(&mut self) {
        if let Stage::Forking(forking) = std::mem::replace(&mut self.stage, Stage::Master) {
            forking.end_in_parent();
        }
        log_failure("a hook failed after a fork", call(MASTER, "after_fork", ()));
    }

    fn after_fork(&mut self, identity: &Identity) -> Result<(), AppError> {
        if let Stage::Forking(forking) = std::mem::replace(&mut self.stage, Stage::Master) {
            forking.end_in_child();
        }
        Ok(Python::attach(|py| self.start_worker(py, identity))?)
    }

    fn serve(self, worker: Worker) -> Result<Self, AppError> {
        let (Some(interface), Stage::Worker(stacks)) = (&self.interface, &self.stage) else {
            unreachable!("only a started worker serves")
        };
        Python::attach(|py| {
            let is_hooked = py.import(HOOKS)?.call_method1("exist_for", ("worker_interrupted",))?;
            let interrupted = || log_failure("a hook failed", call(WORKER, "interrupted", ()));
            let vitals = Vitals {
                collector: self.collector.clone(),
                stacks: stacks.clone(),
                on_interrupt: is_hooked.is_truthy()?.then_some(interrupted),
            };
            let mut io = IoThread::new(worker, vitals, self.graceful_timeout);
            interface.serve(py, &mut io).explain(py).context("cannot run the app in a worker")?;
            anyhow::Ok(io.join(py)?)
        })?;
        Ok(self)
    }

    fn at_exit(&mut self) {
        log_failure("a worker failed as it left", call(WORKER, "finish", ()));
        self.stage = Stage::Finished;
    }

    fn worker_forked(&mut self, pid: u32) {
        log_failure("a hook failed after a fork", call(HOOKS, "call", ("worker_forked", pid)));
    }

    fn predecessor_left(&mut self) {
        log_failure("a hook failed after a reload", call(HOOKS, "call", ("predecessor_left",)));
    }

    fn server_stopped(&mut self) {
        log_failure("a hook failed at the stop", call(HOOKS, "call", ("server_stopped",)));
    }

    fn worker_exited(&mut self, pid: u32) {
        log_failure(
            "a hook failed after a worker's exit",
            call(HOOKS, "call", ("worker_reaped", pid)),
        );
    }

    fn at_master_exit(&mut self) {
        log_failure("the master failed as it left", call(MASTER, "finish", ()));
    }

    fn cannot_refork(&self) -> Option<&'static str> {
        self.options.no_preload.then_some("--no-preload says that the app cannot be forked")
    }

    fn before_refork(&mut self) -> Result<Released, AppError> {
        call(REFORK, "before_shutdown", ())?;
        call(WORKER, "stop", ())?;
        let (obstacles, harmless) = Python::attach(|py| {
            let released = py.import(REFORK)?.call_method0("release").explain(py);
            anyhow::Ok(released.context("cannot prepare the app for a fork")?.extract()?)
        })?;
        Ok(Released { obstacles, harmless, reopens_files: true })
    }

    fn freeze_again(&mut self) -> Result<(), AppError> {
        Python::attach(|py| self.freeze(py, true))?;
        self.stage = Stage::Master;
        Ok(())
    }

    fn reports_threads(&self) -> bool {
        true
    }
}

impl Drop for Host {
    /// A worker drops its app only under `--exit teardown`.
    fn drop(&mut self) {
        if matches!(self.stage, Stage::Finished) {
            interpreter::tear_down();
        }
    }
}
