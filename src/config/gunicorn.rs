//! What to say to someone who gives a setting that gunicorn has and coldfork lacks. The nearest
//! name would mislead: `--worker-class` is nothing like `--worker-exit`.

/// Flags without their dashes and keys with `-`, and the advice. A `*` stands for any ending.
const ADVICE: [(&[&str], &str); 14] = [
    (&["k", "worker-class"], "leave it out: there is one class of worker, which takes --threads"),
    (&["worker-connections"], "use --max-connections"),
    (&["worker-tmp-dir"], "leave it out: heartbeats are in shared memory"),
    (&["limit-request-line"], "use --max-uri-size"),
    (&["limit-request-fields"], "use --max-headers"),
    (&["limit-request-field-size"], "use --max-header-size, which is for all fields together"),
    (&["m", "umask"], "use --socket-mode for a unix socket"),
    (&["reload-engine"], "leave it out: --reload polls, and HUP reloads at once"),
    (&["D", "daemon"], "coldfork stays in the foreground: run it under systemd, or with &"),
    (
        &["capture-output", "R", "enable-stdio-inheritance", "log-syslog*", "syslog*"],
        "leave it out, and let a service manager collect stdout and stderr",
    ),
    (
        &["access-logformat", "access-log-format", "logger-class", "log-config*", "logconfig*"],
        "use --log-format text or json",
    ),
    (&["statsd-*", "dogstatsd-tags"], "use --admin, which serves Prometheus metrics"),
    (
        &["keyfile", "certfile", "ca-certs", "cert-reqs", "ciphers", "ssl-version"],
        "coldfork has no TLS: end it at a proxy",
    ),
    (
        &["n", "name", "proc-name", "reuse-port", "no-sendfile", "sendfile", "initgroups"],
        "leave it out",
    ),
];

/// An error's text, if `name` is such a flag or key.
pub(super) fn explain(name: &str) -> Option<String> {
    let bare = name.trim_start_matches('-').replace('_', "-");
    let is_it =
        |known: &&str| known.strip_suffix('*').map_or(*known == bare, |s| bare.starts_with(s));
    let (_, advice) = ADVICE.iter().find(|(names, _)| names.iter().any(is_it))?;
    Some(format!("coldfork does not have gunicorn's {name}\nhelp: {advice}"))
}
