//! What the user has asked for, as the Python host reads it.

use std::ffi::OsStr;
use std::path::Path;

use clap::ValueEnum;
use coldfork::{Limits, Mode, ReforkAfter, Settings};
use http::Uri;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

#[pyclass(frozen, module = "coldfork._native")]
pub(crate) struct Options {
    pub(crate) flags: coldfork_config::python::Options,
    pub(super) mode: Mode,
    pub(super) settings: Settings,
}

/// One of [`Options::warm_up`].
pub(crate) struct Target(pub(crate) Uri);

impl FromPyObject<'_, '_> for Target {
    type Error = PyErr;

    fn extract(text: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let target = text.extract::<&str>()?.parse::<Uri>();
        target.map(Self).map_err(|error| PyValueError::new_err(error.to_string()))
    }
}

fn name_of(value: impl ValueEnum) -> Option<String> {
    value.to_possible_value().map(|value| value.get_name().into())
}

#[pymethods]
impl Options {
    #[getter]
    fn app(&self) -> Option<&str> {
        self.flags.app.as_deref()
    }

    #[getter]
    fn mode(&self) -> &'static str {
        self.mode.name()
    }

    #[getter]
    fn workers(&self) -> u32 {
        self.settings.most_workers()
    }

    #[getter]
    fn chdir(&self) -> Option<&OsStr> {
        self.flags.chdir.as_deref().map(Path::as_os_str)
    }

    #[getter]
    fn pythonpath(&self) -> Vec<&OsStr> {
        self.flags.pythonpath.iter().map(AsRef::as_ref).collect()
    }

    #[getter]
    fn env(&self) -> &[(String, String)] {
        &self.flags.env
    }

    /// `None` unless the user has said either.
    #[getter]
    fn preload(&self) -> Option<bool> {
        (self.flags.preload || self.flags.no_preload).then_some(self.flags.preload)
    }

    #[getter]
    fn warm_up(&self) -> Vec<String> {
        self.flags.warm_up.iter().map(Uri::to_string).collect()
    }

    #[getter]
    fn pre_fork(&self) -> Option<&str> {
        self.flags.pre_fork.as_deref()
    }

    #[getter]
    fn post_fork(&self) -> Option<&str> {
        self.flags.post_fork.as_deref()
    }

    #[getter]
    fn worker_exit(&self) -> Option<&str> {
        self.flags.worker_exit.as_deref()
    }

    /// In seconds.
    #[getter]
    fn graceful_timeout(&self) -> f64 {
        self.settings.graceful_timeout.as_secs_f64()
    }

    #[getter]
    fn reforks(&self) -> bool {
        self.settings.refork_after != ReforkAfter::Off
    }

    #[getter]
    pub(super) fn logs_to_file(&self) -> bool {
        self.settings.log_file.as_deref().is_some_and(|path| path != Path::new("-"))
    }

    /// `None` if the user has chosen one.
    #[getter]
    fn default_body_limit(&self) -> Option<u64> {
        Some(Limits::default().max_body_size).filter(|&it| it == self.settings.limits.max_body_size)
    }

    #[getter]
    fn interface(&self) -> Option<String> {
        name_of(self.flags.asgi.interface)
    }

    #[getter]
    fn event_loop(&self) -> &str {
        &self.flags.asgi.event_loop
    }

    #[getter]
    fn lifespan(&self) -> Option<String> {
        name_of(self.flags.asgi.lifespan)
    }

    /// On a unix socket there is no address, and the peer is trusted.
    fn is_proxy(&self, address: &str) -> bool {
        address.parse().map_or(address.is_empty(), |ip| self.flags.forwarded_allow_ips.contains(ip))
    }

    /// The values of those of gunicorn's settings that are coldfork's too.
    fn as_gunicorn_settings<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        crate::gunicorn::in_effect(py, &self.flags, &self.settings)
    }
}
