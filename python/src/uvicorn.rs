//! The way between the command line and `coldfork/_uvicorn/`.

use anyhow::Context;
use coldfork_config::uvicorn::Values;
use pyo3::prelude::*;

use crate::traceback::Explain;

/// A [`Reader`](coldfork_config::uvicorn::Reader).
pub(crate) fn read(options: &Values) -> anyhow::Result<()> {
    Python::attach(|py| {
        let read = || py.import("coldfork._uvicorn.options")?.call_method1("read", (options,));
        read().map(drop).explain(py).context("cannot use uvicorn's settings")
    })
}
