//! The way between the command line and `coldfork/_gunicorn/`, which runs a gunicorn file.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use coldfork::{Bind, LogFormat, LogLevel, Settings};
use coldfork_config::gunicorn::Values;
use coldfork_config::python::Options;
use coldfork_master::MasterContext;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::host::host;
use crate::traceback::Explain;

/// A [`Reader`](coldfork_config::gunicorn::Reader).
pub(crate) fn read(file: Option<&str>, flags: &Values, own: &[String]) -> anyhow::Result<Values> {
    Python::attach(|py| {
        host().read_gunicorn.call1(py, (file, flags, own)).and_then(|it| it.extract(py)).explain(py)
    })
    .with_context(|| format!("cannot read settings from {}", file.unwrap_or("gunicorn's flags")))
}

/// See [`coldfork_config::gunicorn::for_python`].
#[pyfunction]
pub(crate) fn gunicorn_settings() -> Vec<(&'static str, &'static str, Option<&'static str>)> {
    coldfork_config::gunicorn::for_python()
}

/// The settings that hooks read, under gunicorn's names and of its types, and one fact of ours.
pub(crate) fn in_effect<'py>(
    py: Python<'py>,
    options: &Options,
    settings: &Settings,
) -> PyResult<Bound<'py, PyDict>> {
    let path = |path: Option<&Path>| match path {
        Some(path) if path != Path::new("-") => {
            std::path::absolute(path).ok().map(PathBuf::into_os_string)
        }
        path => path.map(Into::into),
    };
    let seconds = |time: Duration| match time.subsec_nanos() {
        0 => time.as_secs().into_bound_py_any(py),
        _ => time.as_secs_f64().into_bound_py_any(py),
    };
    let level = match settings.log_level {
        LogLevel::Debug => "debug",
        LogLevel::Warn => "warning",
        LogLevel::Error => "error",
        _ => "info",
    };
    let variables = options.env.iter().map(|(name, value)| format!("{name}={value}"));
    let folders = Vec::from_iter(options.pythonpath.iter().map(|folder| folder.to_string_lossy()));
    let cfg = PyDict::new(py);
    cfg.set_item("wsgi_app", &options.app)?;
    cfg.set_item("default_proc_name", &options.app)?;
    cfg.set_item("proc_name", &settings.name)?;
    cfg.set_item("bind", Vec::from_iter(settings.binds().iter().map(Bind::to_string)))?;
    cfg.set_item("backlog", settings.backlog)?;
    cfg.set_item("workers", settings.worker_count())?;
    cfg.set_item("threads", options.threads)?;
    cfg.set_item("max_requests", settings.max_requests)?;
    cfg.set_item("max_requests_jitter", settings.max_requests_jitter)?;
    cfg.set_item("timeout", seconds(settings.timeout)?)?;
    cfg.set_item("graceful_timeout", seconds(settings.graceful_timeout)?)?;
    cfg.set_item("keepalive", seconds(settings.limits.keep_alive)?)?;
    cfg.set_item("preload_app", options.preload)?;
    cfg.set_item("reload", settings.reload)?;
    cfg.set_item("raw_env", Vec::from_iter(variables))?;
    cfg.set_item("chdir", path(options.chdir.as_deref().or(Some(Path::new(".")))))?;
    cfg.set_item("pythonpath", (!folders.is_empty()).then(|| folders.join(",")))?;
    cfg.set_item("pidfile", path(settings.pid.as_deref()))?;
    cfg.set_item("certfile", path(settings.tls.certfile.as_deref()))?;
    cfg.set_item("loglevel", level)?;
    let is_laid_out = settings.access_logformat.is_some() || settings.log_format != LogFormat::Text;
    cfg.set_item("has_access_layout", is_laid_out)?;
    cfg.set_item("errorlog", path(settings.log_file.as_deref().or(Some(Path::new("-")))))?;
    cfg.set_item("accesslog", path(settings.access_logfile.as_deref()))?;
    if let Some(template) = settings.access_logformat.clone() {
        cfg.set_item("access_log_format", String::from(template))?;
    }
    Ok(cfg)
}

/// Logs a record of Python's `logging`, whose logger has applied its own level.
#[pyfunction]
#[pyo3(signature = (level, text, help=None))]
pub(crate) fn log_as_app(py: Python<'_>, level: i64, text: &str, help: Option<&str>) {
    py.detach(|| match level {
        ..20 => tracing::debug!(target: "app", help, "{text}"),
        20..30 => tracing::info!(target: "app", help, "{text}"),
        30..40 => tracing::warn!(target: "app", help, "{text}"),
        40.. => tracing::error!(target: "app", help, "{text}"),
    });
}

/// From now on, the app's answers reach the access log only through [`log_request`].
#[pyfunction]
pub(crate) fn take_over_access_log() {
    MasterContext::get().inspect(|context| context.take_over_access_log());
}

/// Appends a line to the access log.
#[pyfunction]
pub(crate) fn log_request(py: Python<'_>, line: &str) {
    py.detach(|| MasterContext::get().inspect(|context| context.log_request(line)));
}
