//! `coldfork run`, which is all in Python: `coldfork._run`.

use coldfork::cli::run::Options;
use pyo3::prelude::*;

pub(crate) fn launch(options: Options) -> anyhow::Result<u8> {
    let Options { mode, preload, start_method, verbose, command } = options;
    let status = Python::attach(|py| {
        let arguments = (command, mode.name(), preload, start_method, verbose);
        py.import("coldfork._run.launch")?.call_method1("launch", arguments)?.extract()
    });
    Ok(status?)
}
