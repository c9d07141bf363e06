//! Every setting of gunicorn 27, and what becomes of it.

use self::Rule::{Converted, Ignored, InPython, Only, Same};
use super::convert;
use crate::outcome::{self, Conversion};
use crate::spelling;

pub(super) struct Entry {
    pub(super) name: &'static str,
    /// Its flags where they are not ours too, as [`spelling`] lists them.
    flags: &'static str,
    pub(super) rule: Rule,
}

pub(super) enum Rule {
    /// This flag of ours means the same.
    Same(&'static str),
    /// With what to use in its place, for someone who writes our own flags or keys.
    Converted(Conversion, &'static str),
    /// The Python package honours it.
    InPython,
    /// With the reason why that is harmless.
    Ignored(&'static str),
    /// These values ask for nothing. Any other is refused, with the advice.
    Only(&'static [&'static str], &'static str),
}

const OFF: &[&str] = &["", "false", "0", "off"];
const NO_SYSLOG: &str = "leave it out, and let a service manager collect stdout and stderr";
const NO_DIRTY: &str =
    "run that work in a task queue, or load the model in the app, which shares it";
const NO_LAX_HTTP: Rule = Only(OFF, "leave it out, and have a proxy repair such requests");
const ONLY_WITH_ANOTHER: Rule = Ignored("it has an effect only with a setting that coldfork lacks");
const HTTP2: Rule = Ignored("HTTP/2 is always on, with limits of its own");
const TLS: Rule = Ignored("--certfile offers TLS 1.2 and 1.3, and needs no tuning");
const CONTROL: Rule = Ignored("use signals, --admin and `coldfork top`");

const fn entry(name: &'static str, flags: &'static str, rule: Rule) -> Entry {
    Entry { name, flags, rule }
}

#[rustfmt::skip]
static SETTINGS: &[Entry] = &[
    entry("config", "", Ignored("a file cannot name another")),
    entry("wsgi_app", "", Same("app")),
    entry("paste", "--paste= --paster=", Converted(convert::paste, "name the app as 'paste.deploy:loadapp(\"config:/path/site.ini\")'")),
    entry("raw_paste_global_conf", "--paste-global=", Only(OFF, "name the app as 'paste.deploy:loadapp(\"config:/path/site.ini\", global_conf={…})'")),
    entry("check_config", "", Only(OFF, "give --check-config on the command line")),
    entry("print_config", "", Only(OFF, "give --check-config on the command line")),

    // Sockets
    entry("bind", "", Same("bind")),
    entry("backlog", "", Same("backlog")),
    entry("umask", "-m= --umask=", Converted(convert::umask, "use --socket-mode for a unix socket")),
    entry("reuse_port", "--reuse-port", Ignored("workers share each listener, and a reload keeps it open")),
    entry("sendfile", "--no-sendfile", Ignored("files are sent in blocks, off the app's threads")),

    // Workers
    entry("workers", "", Same("workers")),
    entry("worker_class", "-k= --worker-class=", Converted(convert::worker_class, "leave it out: the kind of app is detected, and a WSGI app takes --threads")),
    entry("threads", "", Converted(convert::threads, "use --threads")),
    entry("worker_connections", "--worker-connections=", Converted(convert::worker_connections, "use --max-connections")),
    entry("max_requests", "", Same("max-requests")),
    entry("max_requests_jitter", "", Same("max-requests-jitter")),
    entry("timeout", "", Same("timeout")),
    entry("graceful_timeout", "", Same("graceful-timeout")),
    entry("keepalive", "", Same("keep-alive")),
    entry("worker_tmp_dir", "--worker-tmp-dir=", Ignored("heartbeats are in shared memory")),
    entry("tmp_upload_dir", "", Ignored("large uploads go to $TMPDIR")),

    // The process
    entry("preload_app", "", Converted(convert::preload_app, "the app is preloaded unless you give --no-preload")),
    entry("chdir", "", Same("chdir")),
    entry("pythonpath", "", Same("pythonpath")),
    entry("raw_env", "", Converted(convert::raw_env, "use --env")),
    entry("pidfile", "", Same("pid")),
    entry("user", "", Same("user")),
    entry("group", "", Same("group")),
    entry("initgroups", "--initgroups", Ignored("--user always gets that user's groups")),
    entry("proc_name", "", Same("name")),
    entry("default_proc_name", "", Ignored("--name is the app's by default")),
    entry("daemon", "", Same("daemon")),
    entry("enable_stdio_inheritance", "-R --enable-stdio-inheritance", Same("keep-output")),
    entry("reload", "", Same("reload")),
    entry("reload_extra_files", "", Same("reload-extra-file")),
    entry("reload_engine", "--reload-engine=", Ignored("--reload polls, and HUP reloads at once")),
    entry("spew", "--spew", Only(OFF, "call sys.settrace in the app")),
    entry("control_socket", "--control-socket=", CONTROL),
    entry("control_socket_mode", "--control-socket-mode=", CONTROL),
    entry("control_socket_disable", "--no-control-socket", CONTROL),

    // Requests
    entry("limit_request_line", "--limit-request-line=", Converted(convert::request_line, "use --max-uri-size")),
    entry("limit_request_fields", "--limit-request-fields=", Converted(convert::request_fields, "use --max-headers")),
    entry("limit_request_field_size", "--limit-request-field_size= --limit-request-field-size=", Converted(convert::field_size, "use --max-header-size, which is for all fields together")),
    entry("forwarded_allow_ips", "", Converted(convert::forwarded_allow_ips, "use --forwarded-allow-ips")),
    entry("secure_scheme_headers", "", InPython),
    entry("forwarder_headers", "", Converted(convert::forwarder_headers, "use --forwarder-headers")),
    entry("header_map", "--header-map=", Only(&["drop"], "a name with _ is dropped unless it is in forwarder_headers, which takes *")),
    entry("http_parser", "--http-parser=", Ignored("there is one parser")),
    entry("permit_unconventional_http_method", "--permit-unconventional-http-method", Ignored("any method that HTTP allows is served")),
    entry("permit_unconventional_http_version", "--permit-unconventional-http-version", NO_LAX_HTTP),
    entry("permit_obsolete_folding", "--permit-obsolete-folding", NO_LAX_HTTP),
    entry("strip_header_spaces", "--strip-header-spaces", NO_LAX_HTTP),
    entry("casefold_http_method", "--casefold-http-method", NO_LAX_HTTP),
    entry("protocol", "--protocol=", Only(&["http"], "have the proxy speak HTTP: for nginx, proxy_pass")),
    entry("uwsgi_allow_ips", "--uwsgi-allow-from=", ONLY_WITH_ANOTHER),
    entry("proxy_protocol", "", Same("proxy-protocol")),
    entry("proxy_allow_ips", "", Converted(convert::proxy_allow_ips, "use --proxy-allow-from")),
    entry("http_protocols", "--http-protocols=", HTTP2),
    entry("http2_cleartext", "--http2-cleartext=", HTTP2),
    entry("http2_max_concurrent_streams", "--http2-max-concurrent-streams=", HTTP2),
    entry("http2_initial_window_size", "--http2-initial-window-size=", HTTP2),
    entry("http2_max_frame_size", "--http2-max-frame-size=", HTTP2),
    entry("http2_max_header_list_size", "--http2-max-header-list-size=", HTTP2),

    // TLS
    entry("certfile", "", Same("certfile")),
    entry("keyfile", "", Same("keyfile")),
    entry("ca_certs", "", Same("ca-certs")),
    entry("cert_reqs", "", Converted(convert::cert_reqs, "use --cert-reqs")),
    entry("ciphers", "--ciphers=", Converted(outcome::ciphers, "leave it out: --certfile offers only strong ciphers")),
    entry("ssl_version", "--ssl-version=", TLS),
    entry("suppress_ragged_eofs", "--suppress-ragged-eofs", TLS),
    entry("do_handshake_on_connect", "--do-handshake-on-connect", TLS),
    entry("ssl_context", "", Only(OFF, "use certfile, keyfile, ca_certs and cert_reqs: TLS is not Python's here, and is 1.2 or later")),

    // ASGI
    entry("asgi_loop", "--asgi-loop=", Same("loop")),
    entry("asgi_lifespan", "--asgi-lifespan=", Same("lifespan")),
    entry("root_path", "", Same("root-path")),
    entry("websocket_max_message_size", "--websocket-max-message-size=", Converted(convert::message_size, "use --ws-max-size")),
    entry("asgi_disconnect_grace_period", "--asgi-disconnect-grace-period=", Ignored("a request is not cancelled when its client leaves")),

    // Logs and metrics
    entry("errorlog", "", Same("log-file")),
    entry("loglevel", "", Converted(convert::loglevel, "use --log-level")),
    entry("accesslog", "", Same("access-logfile")),
    entry("access_log_format", "", Same("access-logformat")),
    entry("capture_output", "--capture-output", InPython),
    entry("logger_class", "--logger-class=", InPython),
    entry("logconfig", "--log-config=", InPython),
    entry("logconfig_dict", "", InPython),
    entry("logconfig_json", "--log-config-json=", InPython),
    entry("syslog", "--log-syslog", Only(OFF, NO_SYSLOG)),
    entry("syslog_addr", "--log-syslog-to=", ONLY_WITH_ANOTHER),
    entry("syslog_prefix", "--log-syslog-prefix=", ONLY_WITH_ANOTHER),
    entry("syslog_facility", "--log-syslog-facility=", ONLY_WITH_ANOTHER),
    entry("disable_redirect_access_to_syslog", "--disable-redirect-access-to-syslog", ONLY_WITH_ANOTHER),
    entry("statsd_host", "--statsd-host=", InPython),
    entry("statsd_prefix", "--statsd-prefix=", InPython),
    entry("dogstatsd_tags", "--dogstatsd-tags=", InPython),
    entry("enable_backlog_metric", "--enable-backlog-metric", Only(OFF, "use --admin, which serves Prometheus metrics")),

    // Hooks
    entry("on_starting", "", InPython),
    entry("on_reload", "", InPython),
    entry("when_ready", "", InPython),
    entry("nworkers_changed", "", InPython),
    entry("pre_fork", "", InPython),
    entry("post_fork", "", InPython),
    entry("post_worker_init", "", InPython),
    entry("pre_request", "", InPython),
    entry("post_request", "", InPython),
    entry("worker_int", "", InPython),
    entry("worker_abort", "", InPython),
    entry("worker_exit", "", InPython),
    entry("child_exit", "", InPython),
    entry("on_exit", "", InPython),
    entry("pre_exec", "", Ignored("gunicorn calls it only at USR2, and here HUP loads new code")),

    // Pools for long tasks
    entry("dirty_apps", "--dirty-app=", Only(OFF, NO_DIRTY)),
    entry("dirty_workers", "--dirty-workers=", Only(OFF, NO_DIRTY)),
    entry("dirty_timeout", "--dirty-timeout=", ONLY_WITH_ANOTHER),
    entry("dirty_threads", "--dirty-threads=", ONLY_WITH_ANOTHER),
    entry("dirty_graceful_timeout", "--dirty-graceful-timeout=", ONLY_WITH_ANOTHER),
    entry("on_dirty_starting", "", ONLY_WITH_ANOTHER),
    entry("dirty_post_fork", "", ONLY_WITH_ANOTHER),
    entry("dirty_worker_init", "", ONLY_WITH_ANOTHER),
    entry("dirty_worker_exit", "", ONLY_WITH_ANOTHER),
];

/// The names that a gunicorn file can set. Its other names are its own.
pub fn setting_names() -> impl Iterator<Item = &'static str> {
    SETTINGS.iter().map(|entry| entry.name)
}

pub(super) fn by_name(name: &str) -> Option<&'static Entry> {
    SETTINGS.iter().find(|entry| entry.name == name)
}

/// Also returns whether the flag takes a value.
pub(super) fn by_flag(flag: &str) -> Option<(&'static Entry, bool)> {
    SETTINGS.iter().find_map(|entry| Some((entry, spelling::takes_value(entry.flags, flag)?)))
}

/// An error's text, if `name` is a flag or a key that only gunicorn has. The nearest of our names
/// would mislead: `--worker-class` is nothing like `--worker-exit`.
pub(crate) fn explain(name: &str) -> Option<String> {
    let entry = by_name(&name.replace('-', "_")).or_else(|| Some(by_flag(name)?.0))?;
    let advice = match entry.rule {
        Same(flag) => format!("use {}{flag}", if name.starts_with('-') { "--" } else { "" }),
        Converted(_, advice) | Only(_, advice) => advice.into(),
        InPython => "for a Python app, set it in a gunicorn file, and name that with -c".into(),
        Ignored(reason) => format!("leave it out: {reason}"),
    };
    Some(format!("coldfork does not have gunicorn's {name}\nhelp: {advice}"))
}
