//! `coldfork run`, which is in Python, in `coldfork._run`, but for [`children`].

#[allow(unsafe_code)]
pub(crate) mod children;

use coldfork::cli::run::Options;
use pyo3::prelude::*;

use crate::host::host;

pub(crate) fn launch(options: Options) -> anyhow::Result<u8> {
    let Options { mode, preload, start_method, verbose, command } = options;
    let status = Python::attach(|py| {
        let arguments = (command, mode.name(), preload, start_method, verbose);
        host().launch.call1(py, arguments)?.extract(py)
    });
    Ok(status?)
}
