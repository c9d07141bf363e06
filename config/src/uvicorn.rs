//! uvicorn's flags: the five that work, and what to use for each of the others.

use std::ffi::OsString;
use std::net::Ipv6Addr;

use clap::Command;

use super::foreign::{self, Flag, Treatment, usage_error};
use super::setting::{Given, key};

/// Flags without their dashes, and the advice.
const ADVICE: &[(&str, &str)] = &[
    ("fd", "use --bind fd://N"),
    ("reload-dir reload-include", "use --reload-extra-file, with a folder or a pattern"),
    ("reload-exclude reload-delay", "leave it out: --reload skips hidden folders and environments"),
    ("http http2", "leave it out: HTTP/1.1 and HTTP/2 are both on"),
    ("ws ws-max-queue", "leave it out: WebSockets are built in, and --ws-max-size limits them"),
    ("env-file", "use --env NAME=VALUE for each variable"),
    ("no-access-log", "leave it out: requests are logged only with --access-logfile"),
    ("use-colors no-use-colors", "leave it out: --log-format chooses text or json, with no colors"),
    ("proxy-headers", "leave it out: they are believed from the proxies in --forwarded-allow-ips"),
    ("no-proxy-headers", "use --forwarded-allow-ips ''"),
    ("server-header no-server-header", "leave it out: coldfork adds no Server header"),
    ("date-header no-date-header", "leave it out: Date is added unless the app has set it"),
    ("header", "set the header in the app, with a middleware"),
    ("limit-concurrency", "use --max-connections"),
    ("limit-max-requests", "use --max-requests"),
    ("limit-max-requests-jitter", "use --max-requests-jitter"),
    ("limit-connection-max-age", "use --max-requests, which ends a worker's connections too"),
    ("timeout-keep-alive", "use --keep-alive"),
    ("timeout-graceful-shutdown timeout-lame-duck", "use --graceful-timeout"),
    ("timeout-worker-healthcheck", "use --timeout"),
    ("ssl-keyfile", "use --keyfile"),
    ("ssl-certfile", "use --certfile"),
    ("ssl-cert-reqs", "use --cert-reqs"),
    ("ssl-ca-certs", "use --ca-certs"),
    ("ssl-keyfile-password", "decrypt the key with `openssl pkey`, and give it to --keyfile"),
    ("ssl-ciphers", "leave it out: --certfile offers only TLS 1.2 and 1.3, with strong ciphers"),
    ("h11-max-incomplete-event-size", "use --max-header-size"),
    ("reset-contextvars", "leave it out: each request has a context of its own"),
];

#[derive(Clone, Copy, PartialEq)]
enum Habit {
    Host,
    Port,
    Uds,
    AppDir,
    Factory,
}

/// The uvicorn flags of one command line.
pub(super) struct Uvicorn<'c> {
    command: &'c Command,
    flags: Vec<Flag<Habit>>,
    pub(super) is_factory: bool,
}

/// Takes uvicorn's flags out of `words`, and returns the rest too.
pub(super) fn take_flags<'c>(
    command: &'c Command,
    words: &[OsString],
) -> anyhow::Result<(Vec<OsString>, Uvicorn<'c>)> {
    // Ours of that name takes a file, where uvicorn's stands alone.
    if let Some(at) = words.iter().position(|word| word == "--access-log")
        && words.get(at + 1).is_none_or(|next| next.as_encoded_bytes().starts_with(b"--"))
    {
        return Err(usage_error(
            "--access-log needs a file\nhelp: use --access-logfile - for stdout",
        ));
    }
    let (left, flags) = foreign::take(command, words, |flag| match flag {
        "--host" => Some(Treatment::Valued(Habit::Host)),
        "--port" => Some(Treatment::Valued(Habit::Port)),
        "--uds" => Some(Treatment::Valued(Habit::Uds)),
        "--app-dir" => Some(Treatment::Valued(Habit::AppDir)),
        "--factory" => Some(Treatment::Switch(Habit::Factory)),
        _ => explain(flag).map(Treatment::Refused),
    })?;
    let is_factory = flags.iter().any(|flag| flag.meaning == Habit::Factory);
    Ok((left, Uvicorn { command, flags, is_factory }))
}

/// An error's text, if `name` is a flag or a key that only uvicorn has.
pub(super) fn explain(name: &str) -> Option<String> {
    let bare = name.trim_start_matches('-').replace('_', "-");
    let advice = match &*bare {
        "host" | "port" | "uds" => "use bind, with HOST:PORT or unix:PATH",
        "app-dir" => "use pythonpath",
        "factory" => "name the app as module:factory()",
        _ => ADVICE.iter().find(|(names, _)| names.split(' ').any(|it| it == bare))?.1,
    };
    Some(format!("coldfork does not have uvicorn's {name}\nhelp: {advice}"))
}

impl<'c> Uvicorn<'c> {
    /// The same as our own flags, which add to those that were `typed`.
    pub(super) fn given(&self, typed: &[Given<'c>]) -> anyhow::Result<Vec<Given<'c>>> {
        let last = |habit| self.flags.iter().rfind(|flag| flag.meaning == habit);
        let value = |habit| last(habit).map(|flag| flag.value.as_str());
        let mut given = Vec::new();
        if let Some(first) = [Habit::Uds, Habit::Port, Habit::Host].into_iter().find_map(last) {
            if typed.iter().any(|given| key(given.setting) == "bind") {
                let flag = &first.spelling;
                return Err(usage_error(&format!("{flag} and --bind clash\nhelp: give only one")));
            }
            let port = value(Habit::Port).unwrap_or("8000");
            let address = match (value(Habit::Uds), value(Habit::Host).unwrap_or("127.0.0.1")) {
                (Some(path), _) => format!("unix:{path}"),
                (None, host) if host.parse::<Ipv6Addr>().is_ok() => format!("[{host}]:{port}"),
                (None, host) => format!("{host}:{port}"),
            };
            let place = if first.meaning == Habit::Uds { "--uds" } else { "--host and --port" };
            given.push(Given::named(self.command, "bind", [address], place)?);
        }
        if let Some(folder) = value(Habit::AppDir) {
            given.push(Given::named(self.command, "pythonpath", [folder], "--app-dir")?);
        }
        Ok(given)
    }
}
