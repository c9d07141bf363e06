//! The gunicorn settings whose values have another form or meaning here.

use anyhow::{Context, bail};

use crate::outcome::{Outcome, flag, limit, nothing, number, repeated};
use crate::python::MOST_GREENLETS;

pub(super) fn worker_class(values: &[String]) -> anyhow::Result<Outcome> {
    const GREEN: [&str; 2] = ["eventlet", "meinheld"];
    const PACKAGES: [&str; 3] = ["gunicorn.", "uvicorn.workers.", "uvicorn_worker."];
    let name = values.concat();
    match name.trim_start_matches("egg:gunicorn").trim_start_matches('#') {
        "" | "sync" | "gunicorn.workers.sync.SyncWorker" => nothing(),
        "gthread" | "gunicorn.workers.gthread.ThreadWorker" => nothing(),
        "gevent"
        | "gevent_wsgi"
        | "gevent_pywsgi"
        | "gunicorn.workers.ggevent.GeventWorker"
        | "gunicorn.workers.ggevent.GeventPyWSGIWorker" => flag("interface", "gevent"),
        "asgi"
        | "gunicorn.workers.gasgi.ASGIWorker"
        | "uvicorn.workers.UvicornWorker"
        | "uvicorn_worker.UvicornWorker"
        | "uvicorn_worker.workers.UvicornWorker" => flag("interface", "asgi"),
        "uvicorn.workers.UvicornH11Worker"
        | "uvicorn_worker.UvicornH11Worker"
        | "uvicorn_worker.workers.UvicornH11Worker" => {
            let mut outcome = flag("interface", "asgi")?;
            outcome.flags.push(("loop", vec!["asyncio".into()]));
            Ok(outcome)
        }
        green if GREEN.iter().any(|it| green.to_lowercase().contains(it)) => bail!(
            "{name} runs green threads that are not gevent's\n\
             help: use -k gevent, or -k gthread with --threads, and take out any monkey patching"
        ),
        // The Python package looks at a project's own class, and takes only uvicorn's kind.
        own if own.contains('.') && !PACKAGES.iter().any(|it| own.starts_with(it)) => {
            flag("interface", "asgi")
        }
        _ => bail!(
            "coldfork has no worker like {name}\n\
             help: use -k sync, -k gthread or -k gevent for a WSGI app, and -k asgi for an ASGI app"
        ),
    }
}

/// To gunicorn, no threads are one too.
pub(super) fn threads(values: &[String]) -> anyhow::Result<Outcome> {
    flag("threads", number(values)?.max(1))
}

/// Past gunicorn's limit a client waits, and past ours it is refused. So ours is never lowered,
/// and what waits is a request, for a greenlet.
pub(super) fn worker_connections(values: &[String]) -> anyhow::Result<Outcome> {
    let default = coldfork_worker::Limits::default().max_connections.into();
    let connections = number(values)?;
    let mut outcome = flag("greenlets", connections.clamp(1, MOST_GREENLETS as u64))?;
    if connections > default {
        outcome.flags.extend(flag("max-connections", connections)?.flags);
    }
    Ok(outcome)
}

/// Our limit is for the whole head, so it leaves room for several fields of that size.
pub(super) fn field_size(values: &[String]) -> anyhow::Result<Outcome> {
    flag("max-header-size", 4 * limit(values, 8 << 10, 4 << 20)?)
}

/// Outside daemon mode, gunicorn applies it only to the sockets that it makes.
pub(super) fn umask(values: &[String]) -> anyhow::Result<Outcome> {
    let text = values.concat();
    let mask = match text.as_bytes() {
        [b'0', b'x', ..] => u32::from_str_radix(&text[2..], 16),
        [b'0', b'o', ..] => u32::from_str_radix(&text[2..], 8),
        [b'0', ..] => u32::from_str_radix(&text, 8),
        _ => text.parse(),
    };
    let mask =
        mask.ok().with_context(|| format!("{text:?} is no mask\nhelp: write it as 0o007"))?;
    flag("socket-mode", format!("{:o}", 0o777 & !mask))
}

/// gunicorn's default is not to preload, but only a file that says so gives up the saving.
pub(super) fn preload_app(values: &[String]) -> anyhow::Result<Outcome> {
    match &*values.concat().to_lowercase() {
        "true" => flag("preload", true),
        "false" => {
            let warning = (
                "each worker imports the app, so they share none of it",
                "if the app can be forked, remove that line or give --preload",
            );
            Ok(Outcome { warning: Some(warning), ..flag("no-preload", true)? })
        }
        _ => bail!("it is a switch\nhelp: give True or False"),
    }
}

pub(super) fn raw_env(values: &[String]) -> anyhow::Result<Outcome> {
    repeated("env", values.iter().filter(|variable| !variable.is_empty()).cloned().collect())
}

pub(super) fn loglevel(values: &[String]) -> anyhow::Result<Outcome> {
    match &*values.concat().to_lowercase() {
        level @ ("debug" | "warn" | "warning" | "error" | "critical") => flag("log-level", level),
        // gunicorn takes any other word for this.
        _ => flag("log-level", "info"),
    }
}

pub(super) fn cert_reqs(values: &[String]) -> anyhow::Result<Outcome> {
    match number(values)? {
        0 => nothing(),
        level => flag("cert-reqs", level),
    }
}

pub(super) fn paste(values: &[String]) -> anyhow::Result<Outcome> {
    let uri = serde_json::Value::from(format!("config:{}", values.concat()));
    flag(
        "app",
        format!(
            "paste.deploy:loadapp({uri}, relative_to={})",
            serde_json::Value::from(std::env::current_dir()?.to_string_lossy())
        ),
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gunicorn::table::SETTINGS;

    fn converted(name: &str, value: &str) -> String {
        let flags =
            SETTINGS.by_name(name).unwrap().apply(&[value.into()]).unwrap().flags.into_iter();
        flags.map(|(name, values)| format!("--{name}={}", values.concat())).collect()
    }

    #[test]
    fn a_request_that_gunicorn_would_take_is_taken() {
        assert_eq!(converted("worker_connections", "10"), "--greenlets=10");
        assert_eq!(
            converted("worker_connections", "5000"),
            "--greenlets=5000--max-connections=5000"
        );
        assert_eq!(converted("limit_request_line", "0"), "--max-uri-size=64512");
        assert_eq!(converted("limit_request_fields", "32768"), "--max-headers=10000");
        assert_eq!(converted("limit_request_field_size", "8190"), "--max-header-size=32768");
        assert_eq!(converted("limit_request_field_size", "1000000"), "--max-header-size=4000000");
        assert_eq!(converted("limit_request_field_size", "0"), "--max-header-size=16777216");
    }

    #[test]
    fn a_mask_is_read_in_each_base_that_python_writes() {
        for mask in ["23", "027", "0o27", "0x17"] {
            assert_eq!(converted("umask", mask), "--socket-mode=750");
        }
        assert!(umask(&["rwx".into()]).is_err());
    }
}
