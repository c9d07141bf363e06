//! Every option of uvicorn 0.58, and what becomes of it.

use super::convert;
use crate::outcome;
use crate::table::Rule::{Address, Converted, Ignored, InPython, List, Same};
use crate::table::{Table, entry};

/// A name is the keyword of `uvicorn.run`. In capitals, it is the end of the variable's name.
#[rustfmt::skip]
pub(super) static OPTIONS: Table = Table(&[
    // The app
    entry("app", "", Same("app")),
    entry("app_dir", "--app-dir=", Same("pythonpath")),
    entry("factory", "--factory", InPython("name the app as module:factory()")),
    entry("env_file", "--env-file=", InPython("use env, with NAME=VALUE for each variable")),
    entry("interface", "", Same("interface")),
    entry("loop", "", Same("loop")),
    entry("lifespan", "", Same("lifespan")),
    entry("root_path", "", Same("root-path")),
    entry("reset_contextvars", "--reset-contextvars", Ignored("no request sees what the lifespan or another request has set")),

    // Sockets
    entry("host", "--host=", Address),
    entry("port", "--port=", Address),
    entry("uds", "--uds=", Address),
    entry("fd", "--fd=", Address),
    entry("backlog", "", Same("backlog")),

    // Workers
    entry("workers", "", Same("workers")),
    entry("limit_max_requests", "--limit-max-requests=", Same("max-requests")),
    entry("limit_max_requests_jitter", "--limit-max-requests-jitter=", Same("max-requests-jitter")),
    entry("timeout_graceful_shutdown", "--timeout-graceful-shutdown=", Converted(convert::graceful_shutdown, "use graceful-timeout")),
    entry("timeout_lame_duck", "--timeout-lame-duck=", Same("drain-delay")),
    entry("timeout_worker_healthcheck", "--timeout-worker-healthcheck=", Ignored("a worker that dies is replaced at once, and --timeout ends one that is stuck")),
    entry("timeout_notify", "", Ignored("heartbeats are in shared memory")),
    entry("reload", "", Same("reload")),
    entry("reload_dirs", "--reload-dir=+", Same("reload-extra-file")),
    entry("reload_includes", "--reload-include=+", Same("reload-extra-file")),
    entry("reload_excludes", "--reload-exclude=+", Same("reload-ignore")),
    entry("reload_delay", "--reload-delay=", Ignored("--reload looks four times a second")),

    // HTTP
    entry("http", "--http=", Converted(convert::http, "leave it out: there is one parser")),
    entry("http2", "--http2", Ignored("HTTP/2 is always on")),
    entry("h11_max_incomplete_event_size", "--h11-max-incomplete-event-size=", Converted(convert::head_size, "use max-header-size")),
    entry("limit_concurrency", "--limit-concurrency=", Same("max-connections")),
    entry("limit_connection_max_age", "--limit-connection-max-age=", Converted(convert::connection_age, "use max-connection-age")),
    entry("timeout_keep_alive", "--timeout-keep-alive=", Same("keep-alive")),
    entry("proxy_headers", "--proxy-headers --no-proxy-headers", Converted(convert::proxy_headers, "use forwarded-allow-ips, which trusts nobody if it is empty")),
    entry("forwarded_allow_ips", "", List("forwarded-allow-ips")),
    entry("headers", "--header=+", Same("response-header")),
    entry("date_header", "--date-header --no-date-header", Converted(convert::date_header, "use omit-date")),
    entry("server_header", "--server-header --no-server-header", Ignored("coldfork adds no Server header")),

    // WebSockets
    entry("ws", "--ws=", Converted(convert::ws, "WebSockets are built in, unless you give no-websockets")),
    entry("ws_max_size", "", Same("ws-max-size")),
    entry("ws_max_queue", "--ws-max-queue=", Ignored("a WebSocket's queue is limited in bytes")),
    entry("ws_ping_interval", "", Same("ws-ping-interval")),
    entry("ws_ping_timeout", "", Same("ws-ping-timeout")),
    entry("ws_per_message_deflate", "", Same("ws-per-message-deflate")),

    // TLS
    entry("ssl_certfile", "--ssl-certfile=", Same("certfile")),
    entry("ssl_keyfile", "--ssl-keyfile=", Same("keyfile")),
    entry("ssl_keyfile_password", "--ssl-keyfile-password=", Same("keyfile-password")),
    entry("ssl_ca_certs", "--ssl-ca-certs=", Same("ca-certs")),
    entry("ssl_cert_reqs", "--ssl-cert-reqs=", Same("cert-reqs")),
    entry("ssl_ciphers", "--ssl-ciphers=", Converted(outcome::ciphers, "leave it out: certfile offers only strong ciphers")),
    entry("ssl_version", "--ssl-version=", Ignored("--certfile offers TLS 1.2 and 1.3")),

    // Logs
    entry("log_level", "", Same("log-level")),
    entry("log_config", "", InPython("give --log-config on the command line")),
    entry("access_log", "--access-log --no-access-log", Converted(convert::access_log, "use access-logfile")),
    entry("use_colors", "--use-colors --no-use-colors", Ignored("--log-format chooses text or json, with no colors")),
]);

/// An error's text, if `name` is a key that only uvicorn has.
pub(crate) fn explain(name: &str) -> Option<String> {
    let by_its_flag = || Some(OPTIONS.by_flag(&format!("--{}", name.replace('_', "-")))?.0);
    let advice = OPTIONS.by_name(&name.replace('-', "_")).or_else(by_its_flag)?.advice("");
    Some(format!("uvicorn's {name} is a flag here, and no key\nhelp: {advice}"))
}
