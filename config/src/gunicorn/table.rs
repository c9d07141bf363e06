//! Every setting of gunicorn 27, and what becomes of it. The Python package has no list of its
//! own, and reads this one by [`for_python`].

use super::convert;
use crate::outcome;
use crate::table::Rule::{self, Converted, Hook, Ignored, Limit, List, Only, Same};
use crate::table::{IN_ITS_FILE, Table, entry};

const OFF: &[&str] = &["", "false", "0", "off"];
const LOOPBACK: &str = r#"["127.0.0.1", "::1"]"#;
const NO_SYSLOG: &str = "leave it out, and let a service manager collect stdout and stderr";
const NO_DIRTY: &str =
    "run that work in a task queue, or load the model in the app, which shares it";
const NO_LAX_HTTP: Rule = Only(OFF, "leave it out, and have a proxy repair such requests");
const ONLY_WITH_ANOTHER: Rule = Ignored("it has an effect only with a setting that coldfork lacks");
const IN_PYTHON: Rule = Rule::InPython(IN_ITS_FILE);
const HTTP2: Rule = Ignored("HTTP/2 is always on, with limits of its own");
const TLS: Rule = Ignored("--certfile offers TLS 1.2 and 1.3, and needs no tuning");
const CONTROL: Rule = Ignored("use signals, --admin and `coldfork top`");

#[rustfmt::skip]
pub(super) static SETTINGS: Table = Table(&[
    entry("config", "", Ignored("a file cannot name another")),
    entry("wsgi_app", "", Same("app")),
    entry("paste", "--paste= --paster=", Converted(convert::paste, "name the app as 'paste.deploy:loadapp(\"config:/path/site.ini\")'")),
    entry("raw_paste_global_conf", "--paste-global=+", Only(OFF, "name the app as 'paste.deploy:loadapp(\"config:/path/site.ini\", global_conf={…})'")).or("[]"),
    entry("check_config", "", Only(OFF, "give --check-config on the command line")).or("false"),
    entry("print_config", "", Only(OFF, "give --check-config on the command line")).or("false"),

    // Sockets
    entry("bind", "", Same("bind")),
    entry("backlog", "", Same("backlog")),
    entry("umask", "-m= --umask=", Converted(convert::umask, "use --socket-mode for a unix socket")).or("0"),
    entry("reuse_port", "--reuse-port", Ignored("workers share each listener, and a reload keeps it open")).or("false"),
    entry("sendfile", "--no-sendfile", Ignored("files are sent in blocks, off the app's threads")),

    // Workers
    entry("workers", "", Same("workers")),
    entry("worker_class", "-k= --worker-class=", Converted(convert::worker_class, "leave it out: the kind of app is detected, and a WSGI app takes --threads")).or(r#""sync""#),
    entry("threads", "", Converted(convert::threads, "use --threads")),
    entry("worker_connections", "--worker-connections=", Converted(convert::worker_connections, "use --greenlets or --max-connections")).or("1000"),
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
    entry("initgroups", "--initgroups", Ignored("--user always gets that user's groups")).or("false"),
    entry("proc_name", "", Same("name")),
    entry("default_proc_name", "", Ignored("--name is the app's by default")),
    entry("daemon", "", Same("daemon")).or("false"),
    entry("enable_stdio_inheritance", "-R --enable-stdio-inheritance", Same("keep-output")).or("false"),
    entry("reload", "", Same("reload")),
    entry("reload_extra_files", "", Same("reload-extra-file")).or("[]"),
    entry("reload_engine", "--reload-engine=", Ignored("--reload polls, and HUP reloads at once")).or(r#""auto""#),
    entry("spew", "--spew", Only(OFF, "call sys.settrace in the app")).or("false"),
    entry("control_socket", "--control-socket=", CONTROL),
    entry("control_socket_mode", "--control-socket-mode=", CONTROL).or("384"),
    entry("control_socket_disable", "--no-control-socket", CONTROL).or("false"),

    // Requests
    entry("limit_request_line", "--limit-request-line=", Limit("max-uri-size", 128, 63 << 10)).or("4094"),
    entry("limit_request_fields", "--limit-request-fields=", Limit("max-headers", 1, 10_000)).or("100"),
    entry("limit_request_field_size", "--limit-request-field_size= --limit-request-field-size=", Converted(convert::field_size, "use --max-header-size, which is for all fields together")).or("8190"),
    entry("forwarded_allow_ips", "", List("forwarded-allow-ips")).or(LOOPBACK),
    entry("secure_scheme_headers", "", IN_PYTHON).or(r#"{"X-FORWARDED-PROTOCOL": "ssl", "X-FORWARDED-PROTO": "https", "X-FORWARDED-SSL": "on"}"#),
    entry("forwarder_headers", "", List("forwarder-headers")).or(r#"["SCRIPT_NAME", "PATH_INFO"]"#),
    entry("header_map", "--header-map=", Only(&["drop"], "a name with _ is dropped unless it is in forwarder_headers, which takes *")).or(r#""drop""#),
    entry("http_parser", "--http-parser=", Ignored("there is one parser")).or(r#""auto""#),
    entry("permit_unconventional_http_method", "--permit-unconventional-http-method", Ignored("any method that HTTP allows is served")).or("false"),
    entry("permit_unconventional_http_version", "--permit-unconventional-http-version", NO_LAX_HTTP).or("false"),
    entry("permit_obsolete_folding", "--permit-obsolete-folding", NO_LAX_HTTP).or("false"),
    entry("strip_header_spaces", "--strip-header-spaces", NO_LAX_HTTP).or("false"),
    entry("casefold_http_method", "--casefold-http-method", NO_LAX_HTTP).or("false"),
    entry("protocol", "--protocol=", Only(&["http"], "have the proxy speak HTTP: for nginx, proxy_pass")).or(r#""http""#),
    entry("uwsgi_allow_ips", "--uwsgi-allow-from=", ONLY_WITH_ANOTHER).or(LOOPBACK),
    entry("proxy_protocol", "", Same("proxy-protocol")).or(r#""off""#),
    entry("proxy_allow_ips", "", List("proxy-allow-from")).or(LOOPBACK),
    entry("http_protocols", "--http-protocols=", HTTP2).or(r#"["h1"]"#),
    entry("http2_cleartext", "--http2-cleartext=", HTTP2).or(r#""off""#),
    entry("http2_max_concurrent_streams", "--http2-max-concurrent-streams=", HTTP2).or("100"),
    entry("http2_initial_window_size", "--http2-initial-window-size=", HTTP2).or("65535"),
    entry("http2_max_frame_size", "--http2-max-frame-size=", HTTP2).or("16384"),
    entry("http2_max_header_list_size", "--http2-max-header-list-size=", HTTP2).or("65536"),

    // TLS
    entry("certfile", "", Same("certfile")),
    entry("keyfile", "", Same("keyfile")),
    entry("ca_certs", "", Same("ca-certs")),
    entry("cert_reqs", "", Converted(convert::cert_reqs, "use --cert-reqs")).or("0"),
    entry("ciphers", "--ciphers=", Converted(outcome::ciphers, "leave it out: --certfile offers only strong ciphers")),
    entry("ssl_version", "--ssl-version=", TLS),
    entry("suppress_ragged_eofs", "--suppress-ragged-eofs", TLS).or("true"),
    entry("do_handshake_on_connect", "--do-handshake-on-connect", TLS).or("false"),
    entry("ssl_context", "", Only(OFF, "use certfile, keyfile, ca_certs and cert_reqs: TLS is not Python's here, and is 1.2 or later")),

    // ASGI
    entry("asgi_loop", "--asgi-loop=", Same("loop")).or(r#""auto""#),
    entry("asgi_lifespan", "--asgi-lifespan=", Same("lifespan")).or(r#""auto""#),
    entry("root_path", "", Same("root-path")).or(r#""""#),
    entry("websocket_max_message_size", "--websocket-max-message-size=", Limit("ws-max-size", 1, 1 << 30)).or("16777216"),
    entry("asgi_disconnect_grace_period", "--asgi-disconnect-grace-period=", Ignored("a request is not cancelled when its client leaves")).or("3"),

    // Logs and metrics
    entry("errorlog", "", Same("log-file")),
    entry("loglevel", "", Converted(convert::loglevel, "use --log-level")),
    entry("accesslog", "", Same("access-logfile")),
    entry("access_log_format", "", Same("access-logformat")).or(r#""%(h)s %(l)s %(u)s %(t)s \"%(r)s\" %(s)s %(b)s \"%(f)s\" \"%(a)s\"""#),
    entry("capture_output", "--capture-output", IN_PYTHON).or("false"),
    entry("logger_class", "--logger-class=", IN_PYTHON).or(r#""gunicorn.glogging.Logger""#),
    entry("logconfig", "--log-config=", IN_PYTHON),
    entry("logconfig_dict", "", IN_PYTHON).or("{}"),
    entry("logconfig_json", "--log-config-json=", IN_PYTHON),
    entry("syslog", "--log-syslog", Only(OFF, NO_SYSLOG)).or("false"),
    entry("syslog_addr", "--log-syslog-to=", ONLY_WITH_ANOTHER).or(r#""udp://localhost:514""#),
    entry("syslog_prefix", "--log-syslog-prefix=", ONLY_WITH_ANOTHER),
    entry("syslog_facility", "--log-syslog-facility=", ONLY_WITH_ANOTHER).or(r#""user""#),
    entry("disable_redirect_access_to_syslog", "--disable-redirect-access-to-syslog", ONLY_WITH_ANOTHER).or("false"),
    entry("statsd_host", "--statsd-host=", IN_PYTHON),
    entry("statsd_prefix", "--statsd-prefix=", IN_PYTHON).or(r#""""#),
    entry("dogstatsd_tags", "--dogstatsd-tags=", IN_PYTHON).or(r#""""#),
    entry("enable_backlog_metric", "--enable-backlog-metric", Only(OFF, "use --admin, which serves Prometheus metrics")).or("false"),

    // Hooks
    entry("on_starting", "", Hook("server")),
    entry("on_reload", "", Hook("server")),
    entry("when_ready", "", Hook("server")),
    entry("nworkers_changed", "", Hook("server, new_value, old_value")),
    entry("pre_fork", "", Hook("server, worker")),
    entry("post_fork", "", Hook("server, worker")),
    entry("post_worker_init", "", Hook("worker")),
    entry("pre_request", "", Hook("worker, req")),
    entry("post_request", "", Hook("worker, req, environ, resp")),
    entry("worker_int", "", Hook("worker")),
    entry("worker_abort", "", Hook("worker")),
    entry("worker_exit", "", Hook("server, worker")),
    entry("child_exit", "", Hook("server, worker")),
    entry("on_exit", "", Hook("server")),
    entry("pre_exec", "", Ignored("gunicorn calls it only at USR2, and here HUP loads new code")),

    // Pools for long tasks
    entry("dirty_apps", "--dirty-app=", Only(OFF, NO_DIRTY)).or("[]"),
    entry("dirty_workers", "--dirty-workers=", Only(OFF, NO_DIRTY)).or("0"),
    entry("dirty_timeout", "--dirty-timeout=", ONLY_WITH_ANOTHER).or("300"),
    entry("dirty_threads", "--dirty-threads=", ONLY_WITH_ANOTHER).or("1"),
    entry("dirty_graceful_timeout", "--dirty-graceful-timeout=", ONLY_WITH_ANOTHER).or("30"),
    entry("on_dirty_starting", "", ONLY_WITH_ANOTHER),
    entry("dirty_post_fork", "", ONLY_WITH_ANOTHER),
    entry("dirty_worker_init", "", ONLY_WITH_ANOTHER),
    entry("dirty_worker_exit", "", ONLY_WITH_ANOTHER),
]);

/// Each name that a gunicorn file can set, with its default as JSON, and its parameters if it is a hook.
pub fn for_python() -> Vec<(&'static str, &'static str, Option<&'static str>)> {
    let parameters = |rule: &Rule| if let Hook(it) = *rule { Some(it) } else { None };
    SETTINGS.0.iter().map(|entry| (entry.name, entry.default, parameters(&entry.rule))).collect()
}

/// An error's text, if `name` is a flag or a key that only gunicorn has. The nearest of our names
/// would mislead: `--worker-class` is nothing like `--worker-exit`.
pub(crate) fn explain(name: &str) -> Option<String> {
    let by_its_flag = || Some(SETTINGS.by_flag(name)?.0);
    let entry = SETTINGS.by_name(&name.replace('-', "_")).or_else(by_its_flag)?;
    let advice = entry.advice(if name.starts_with('-') { "--" } else { "" });
    Some(format!("coldfork does not have gunicorn's {name}\nhelp: {advice}"))
}
