//! The uvicorn options whose values have another form or meaning here.

use anyhow::bail;
use coldfork_format::units::parse_duration;

use crate::outcome::{Outcome, flag, nothing, number, truth};

/// The `--max-header-size` that uvicorn's settings bring. Its parsers allow 64 KiB, or any size.
pub(super) const HEAD_SIZE: u64 = 256 << 10;

/// uvicorn's time is all for the requests. Of ours, the last fifth is for the app's shutdown, up to
/// three seconds.
pub(super) fn graceful_shutdown(values: &[String]) -> anyhow::Result<Outcome> {
    let seconds = parse_duration(&values.concat())?.as_secs_f64();
    flag("graceful-timeout", (seconds + (seconds / 4.0).min(3.0)).max(1.0))
}

pub(super) fn http(values: &[String]) -> anyhow::Result<Outcome> {
    built_in(values, &["auto", "h11", "httptools", "zttp"])
}

pub(super) fn ws(values: &[String]) -> anyhow::Result<Outcome> {
    match &*values.concat() {
        "none" => flag("no-websockets", true),
        _ => built_in(values, &["auto", "websockets", "websockets-sansio", "wsproto"]),
    }
}

fn built_in(values: &[String], names: &[&str]) -> anyhow::Result<Outcome> {
    match values.concat() {
        name if names.contains(&&*name) => nothing(),
        name => bail!(
            "coldfork speaks the protocol itself, so it cannot use {name}\n\
             help: leave it out, and move what that class does into a middleware"
        ),
    }
}

/// It limits only a head that arrives in pieces, and only under h11. So ours is never lowered.
pub(super) fn head_size(values: &[String]) -> anyhow::Result<Outcome> {
    flag("max-header-size", number(values)?.clamp(HEAD_SIZE, 16 << 20))
}

/// To uvicorn, zero is an age that every connection has reached.
pub(super) fn connection_age(values: &[String]) -> anyhow::Result<Outcome> {
    match number(values)? {
        0 => flag("keep-alive", 0),
        seconds => flag("max-connection-age", seconds),
    }
}

pub(super) fn proxy_headers(values: &[String]) -> anyhow::Result<Outcome> {
    if truth(values)? { nothing() } else { flag("forwarded-allow-ips", "") }
}

pub(super) fn date_header(values: &[String]) -> anyhow::Result<Outcome> {
    flag("omit-date", !truth(values)?)
}

pub(super) fn access_log(values: &[String]) -> anyhow::Result<Outcome> {
    if truth(values)? { flag("access-logfile", "-") } else { nothing() }
}
