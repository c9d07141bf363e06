//! A Python app as an [`App`]: its load, its forks and its exit.

use std::ffi::OsStr;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use coldfork::cli::wsgi::Options;
use coldfork::{App, AppError, CollectorStats, Identity, Mode, Peer, Request, Response, Settings};
use http::Uri;
use pyo3::exceptions::PySystemExit;
use pyo3::prelude::*;

use crate::heap::collector::Collector;
use crate::interpreter::{self, Forking};
use crate::leftovers::{self, Sockets};
use crate::stacks::Stacks;
use crate::traceback::describe;
use crate::wsgi::{self, Application, Handoff};

/// The first call imports and fills caches. The rest let the interpreter specialise its bytecode,
/// which it does in place, and on some versions only at the eighth call.
const WARM_UP_CALLS: usize = 10;

/// Serves the app that `options` names. Only a master imports it.
pub(crate) fn serve(options: &Options, mode: Mode, settings: Settings) -> anyhow::Result<()> {
    let logs_to_file = settings.log_file.as_deref().is_some_and(|path| path != Path::new("-"));
    let load = || Ok(Python::attach(|py| Host::load(py, options, mode, logs_to_file))?);
    Ok(coldfork::serve(settings, load)?)
}

struct Host {
    application: Arc<Application>,
    threads: usize,
    collector: Collector,
    hooks: Hooks,
    /// The buffered files that the load left open. Being frozen, nothing else will flush them.
    files: Py<PyAny>,
    /// If so, what Python would write to stderr has to be passed on to the log.
    logs_to_file: bool,
    stacks: Option<Stacks>,
    stage: Stage,
}

struct Hooks {
    pre_fork: Option<Py<PyAny>>,
    post_fork: Option<Py<PyAny>>,
    worker_exit: Option<Py<PyAny>>,
}

enum Stage {
    Master,
    Forking(Forking),
    /// With the worker's `coldfork.Worker`.
    Serving(Arc<Handoff>, Py<PyAny>),
    Drained,
}

impl Host {
    fn load(
        py: Python<'_>,
        options: &Options,
        mode: Mode,
        logs_to_file: bool,
    ) -> anyhow::Result<Self> {
        let explain = |error: PyErr| anyhow!(describe(py, &error));
        let name = options.app.as_deref().context("no app was named")?;
        let loader = py.import("coldfork._load")?;
        let find = |name: &str, parameters: &[&str]| {
            let found = loader.call_method1("find", (name, parameters)).map_err(explain);
            found.with_context(|| format!("cannot load {name}"))
        };
        let hook = |name: &Option<String>, parameters| {
            name.as_deref().map(|name| find(name, parameters).map(Bound::unbind)).transpose()
        };

        let sockets = Sockets::open_now();
        let collector = Collector::before_load(py, mode)?;
        let pythonpath: Vec<&OsStr> = options.pythonpath.iter().map(AsRef::as_ref).collect();
        let directory = options.chdir.as_ref().map(|path| path.as_os_str());
        loader.call_method1("enter", (directory, pythonpath, &options.env)).map_err(explain)?;
        let threads = options.threads.into();
        let callable = find(name, &["environ", "start_response"])?;
        let errors = match logs_to_file {
            true => py.import("coldfork._errors")?.call_method0("log_stream")?,
            false => py.import("sys")?.getattr("stderr")?,
        };
        let application =
            Application::new(callable, &errors, threads, options.forwarded_allow_ips.clone())?;
        let hooks = Hooks {
            pre_fork: hook(&options.pre_fork, &[])?,
            post_fork: hook(&options.post_fork, &["worker"])?,
            worker_exit: hook(&options.worker_exit, &["worker"])?,
        };

        options.warm_up.iter().try_for_each(|target| warm_up(py, &application, target))?;
        loader.call_method0("refuse_green_threads").map_err(explain)?;
        close_connections(py).map_err(explain).context("cannot close the app's connections")?;
        collector.after_load(py).map_err(explain).context("cannot freeze the heap")?;
        let files = if collector.freezes() { "frozen_files" } else { "buffered_files" };
        let files = py.import("coldfork._worker")?.call_method0(files)?.unbind();
        leftovers::warn(py, &sockets)?;
        let (stacks, stage) = (None, Stage::Master);
        Ok(Self { application, threads, collector, hooks, files, logs_to_file, stacks, stage })
    }
}

fn warm_up(py: Python<'_>, application: &Application, target: &Uri) -> PyResult<()> {
    for _ in 0..WARM_UP_CALLS {
        let status = application.warm_up(py, target)?.as_u16();
        if status >= 400 {
            let help = match status {
                400 => {
                    "if the app checks the host, give a whole URL: --warm-up https://example.com/"
                }
                _ => "give a page that answers a GET, with no login",
            };
            tracing::warn!(%target, status, help, "a warm-up request failed");
            break;
        }
    }
    Ok(())
}

fn close_connections(py: Python<'_>) -> PyResult<()> {
    py.import("coldfork._master")?.call_method0("close_connections").map(drop)
}

/// Runs Python code for one of the [`App`]'s methods. An error is `failure`, then the traceback.
fn in_python<T>(failure: &str, run: impl FnOnce(Python<'_>) -> PyResult<T>) -> anyhow::Result<T> {
    Python::attach(|py| run(py).map_err(|error| anyhow!(describe(py, &error))))
        .with_context(|| failure.to_owned())
}

impl App for Host {
    fn heap_pages(&self) -> Vec<Range<usize>> {
        crate::heap::pages()
    }

    fn before_fork(&mut self) -> Result<(), AppError> {
        in_python("the --pre-fork hook failed", |py| {
            if let Some(hook) = &self.hooks.pre_fork {
                hook.call0(py)?;
                close_connections(py)?;
            }
            // Or each worker would write the master's unwritten data again.
            py.import("coldfork._worker")?.call_method1("flush", (&self.files,)).map(drop)
        })?;
        self.stage = Stage::Forking(Forking::begin());
        Ok(())
    }

    fn after_fork_in_master(&mut self) {
        if let Stage::Forking(forking) = std::mem::replace(&mut self.stage, Stage::Master) {
            forking.end_in_parent();
        }
    }

    fn after_fork(&mut self, identity: &Identity) -> Result<(), AppError> {
        if let Stage::Forking(forking) = std::mem::replace(&mut self.stage, Stage::Master) {
            forking.end_in_child();
        }
        let handoff = Handoff::new(self.threads)?;
        let worker = in_python("cannot start the app in a worker", |py| {
            self.collector.after_fork(py)?;
            self.stacks = Some(Stacks::watch(py, self.logs_to_file)?);
            let module = py.import("coldfork._worker")?;
            let identity = (identity.worker, identity.generation, std::process::id());
            let worker = module.call_method1("Worker", identity)?;
            let threads = self.application.threads(&handoff);
            module.call_method1("start", (&worker, &self.hooks.post_fork, threads))?;
            Ok(worker.unbind())
        })?;
        self.stage = Stage::Serving(handoff, worker);
        Ok(())
    }

    async fn handle(&self, request: Request, peer: &Peer) -> Response {
        let Stage::Serving(handoff, _) = &self.stage else { unreachable!("only a worker serves") };
        wsgi::answer(handoff, request, *peer).await
    }

    fn collector_stats(&self) -> CollectorStats {
        self.collector.stats()
    }

    fn stalled_for(&self) -> Duration {
        // Each heartbeat asks this, so it comes well within the second between SIGABRT and SIGKILL.
        self.stacks.iter().for_each(Stacks::obey_abort);
        match &self.stage {
            Stage::Serving(handoff, _) => handoff.stalled_for(),
            _ => Duration::ZERO,
        }
    }

    fn is_busy(&self) -> bool {
        matches!(&self.stage, Stage::Serving(handoff, _) if handoff.is_busy())
    }

    fn at_exit(&mut self) {
        if let Stage::Serving(handoff, worker) = std::mem::replace(&mut self.stage, Stage::Drained)
        {
            handoff.close();
            // Python runs signal handlers on this thread alone, so the app's have waited until now.
            let handled = in_python("a signal handler failed", |py| match py.check_signals() {
                Err(error) if error.is_instance_of::<PySystemExit>(py) => Ok(()),
                handled => handled,
            });
            let finished = in_python("the --worker-exit hook failed", |py| {
                let arguments = (worker, &self.hooks.worker_exit, &self.files);
                py.import("coldfork._worker")?.call_method1("finish", arguments).map(drop)
            });
            for error in [handled, finished].into_iter().filter_map(Result::err) {
                tracing::error!("{error}\n{}", error.root_cause());
            }
        }
    }
}

impl Drop for Host {
    /// A worker drops its app only under `--exit teardown`.
    fn drop(&mut self) {
        if matches!(self.stage, Stage::Drained) {
            interpreter::tear_down();
        }
    }
}
