//! Importing the app, and warming it up.

use anyhow::Context;
use coldfork_config::python::Options;
use http::Uri;
use pyo3::prelude::*;

use crate::asgi::{Asgi, is_asgi};
use crate::interface::Interface;
use crate::traceback::Explain;
use crate::wsgi::Wsgi;

/// The first call imports and fills caches. The rest let the interpreter specialise its bytecode,
/// which it does in place, and on some versions only at the eighth call.
const WARM_UP_CALLS: usize = 10;

/// Imports the app: in the master, or in each worker under `--no-preload`.
pub(super) fn import(
    py: Python<'_>,
    options: &Options,
    logs_to_file: bool,
) -> anyhow::Result<Box<dyn Interface>> {
    let name = options.app.as_deref().context("no app was named")?;
    let interface = interface(py, name, options, logs_to_file).explain(py);
    let interface = interface.with_context(|| format!("cannot load {name}"))?;
    let flags = (&options.post_fork, &options.worker_exit);
    let hooks = py.import("coldfork._host.hooks")?;
    hooks.call_method1("register_worker_flags", flags).explain(py).context("cannot load a hook")?;

    let warm = || {
        interface.before_warm_up(py)?;
        options.warm_up.iter().try_for_each(|target| warm_up(py, &*interface, target))?;
        interface.after_warm_up(py)?;
        py.import("coldfork._host.load")?.call_method0("refuse_green_threads")
    };
    warm().explain(py)?;
    Ok(interface)
}

/// Finds the app, and the interface that it speaks.
fn interface(
    py: Python<'_>,
    name: &str,
    options: &Options,
    logs_to_file: bool,
) -> PyResult<Box<dyn Interface>> {
    let (load, hooks) = (py.import("coldfork._host.load")?, py.import("coldfork._host.hooks")?);
    let app = load.call_method1("resolve", (name,))?;
    hooks.call_method1("call", ("after_load", &app))?;
    if is_asgi(&app, options)? {
        return Ok(Box::new(Asgi::new(name, app, options)?));
    }
    load.call_method1("check_call", (name, &app, ["environ", "start_response"]))?;
    Ok(Box::new(Wsgi::new(hooks.call_method1("wrap_wsgi", (app,))?, options, logs_to_file)?))
}

fn warm_up(py: Python<'_>, interface: &dyn Interface, target: &Uri) -> PyResult<()> {
    for _ in 0..WARM_UP_CALLS {
        let status = interface.warm_up(py, target)?.as_u16();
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
