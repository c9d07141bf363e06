//! The way between the command line and `coldfork/_uvicorn/`.

use anyhow::Context;
use coldfork_config::uvicorn::Values;
use pyo3::prelude::*;

use crate::host::host;
use crate::traceback::Explain;

/// A [`Reader`](coldfork_config::uvicorn::Reader).
pub(crate) fn read(options: &Values) -> anyhow::Result<()> {
    Python::attach(|py| {
        let read = host().read_uvicorn.call1(py, (options,));
        read.map(drop).explain(py).context("cannot use uvicorn's settings")
    })
}
