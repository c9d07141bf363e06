//! The way between the command line and the Python host, in `coldfork/_host/`.
//!
//! Python owns the order of things. It takes each step of a master or a worker through a
//! [`Process`], and reads its [`options`]. Rust calls back only what is in the [`Host`], or what it
//! is handed as an argument.

#[allow(unsafe_code)]
pub(crate) mod interpreter;
pub(crate) mod log;
pub(crate) mod options;
pub(crate) mod process;
#[allow(unsafe_code)]
pub(crate) mod tripwire;

use std::sync::OnceLock;

use coldfork::{Mode, Settings};
use pyo3::prelude::*;

use self::options::Options;
use self::process::Process;
use crate::traceback::Explain;

/// The functions of `_native.pyi`'s `Host`.
#[derive(FromPyObject)]
pub(crate) struct Host {
    serve: Py<PyAny>,
    pub(crate) read_gunicorn: Py<PyAny>,
    pub(crate) read_uvicorn: Py<PyAny>,
    pub(crate) launch: Py<PyAny>,
    pub(crate) describe: Py<PyAny>,
    pub(crate) leave_child: Py<PyAny>,
}

static HOST: OnceLock<Host> = OnceLock::new();

pub(crate) fn set(host: Host) {
    HOST.get_or_init(|| host);
}

pub(crate) fn host() -> &'static Host {
    HOST.get().expect("the command line has been given one")
}

/// Serves the app that `flags` names. The supervisor never imports it.
pub(crate) fn serve(
    flags: &coldfork_config::python::Options,
    mode: Mode,
    settings: Settings,
) -> anyhow::Result<()> {
    if !coldfork_master::is_master() {
        crate::supervisor::leave_interpreter(&settings);
        return Ok(coldfork_master::supervise(settings)?);
    }
    Python::attach(|py| {
        let options = Py::new(py, Options { flags: flags.clone(), mode, settings })?;
        host().serve.call1(py, (Process::new(options),)).map(drop).explain(py)
    })
}
