//! The files in `deploy/`, with only their paths and ports changed.

use std::fs;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal::{SIGHUP, SIGKILL};

use crate::harness::{Client, Server, coldfork, eventually, has_tool, signal};
use crate::traffic::Traffic;
use crate::trial;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");

fn read(name: &str) -> String {
    fs::read_to_string(Path::new(FOLDER).join(name)).unwrap()
}

/// Returns its stderr.
#[track_caller]
fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn systemd_accepts_the_units_and_coldfork_their_configuration() {
    succeed(coldfork().current_dir(FOLDER).args([
        "serve",
        "-c",
        "coldfork.toml",
        "--check-config",
    ]));
    if !has_tool("systemd-analyze") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let units = ["coldfork.service", "coldfork.socket"].map(|name| {
        let unit = read(name).replace("/usr/local/bin/coldfork", env!("CARGO_BIN_EXE_coldfork"));
        fs::write(folder.path().join(name), unit).unwrap();
        folder.path().join(name)
    });
    // It only warns of a key that it does not know.
    let warnings = succeed(Command::new("systemd-analyze").arg("verify").args(units));
    assert!(!warnings.contains("coldfork"), "{warnings}");
}

#[test]
fn the_units_filter_allows_the_calls_that_its_group_lacks() {
    let unit = read("coldfork.service");
    let filter = unit.lines().find_map(|line| line.strip_prefix("SystemCallFilter=")).unwrap();
    for call in ["@system-service", "perf_event_open", "mincore"] {
        assert!(filter.split(' ').any(|allowed| allowed == call), "{call}");
    }
}

#[test]
fn the_liveness_probe_fails_while_no_worker_lives() {
    let manifest = read("kubernetes.yaml");
    let probe = manifest.split_once("livenessProbe:").unwrap().1.lines().nth(1).unwrap();
    let path = probe.split_once("path: ").unwrap().1.split(',').next().unwrap();
    let plan = trial::Plan::new("");
    let server = Server::spawn(&mut plan.command(&["-w1"])).ready();
    assert_eq!(server.get_admin(path).status, 200);

    plan.set("fail in workers");
    signal(server.of_workers("pid")[0] as u32, SIGKILL);
    eventually("the probe fails", || (server.get_admin(path).status == 503).then_some(()));
}

#[test]
fn prometheus_accepts_the_job_and_each_alert_reads_metrics_that_exist() {
    let (alerts, page) = (read("alerts.yml"), trial::start(&["-w1"]).get_admin("/metrics").text());
    let words = alerts.split(|c: char| !c.is_ascii_lowercase() && c != '_');
    let names: Vec<_> = words.filter(|word| word.starts_with("coldfork_")).collect();
    assert!(names.len() > 5);
    for name in names {
        assert!(page.contains(&format!("# TYPE {name} ")), "{name}");
    }
    if has_tool("promtool") {
        let mut promtool = Command::new("promtool");
        succeed(promtool.current_dir(FOLDER).args(["check", "config", "prometheus.yml"]));
    }
}

#[test]
fn nginx_in_front_loses_no_request_to_a_reload() {
    if !has_tool("nginx") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().display();
    let server = trial::start(&["-w", "2", "-b", &format!("unix:{root}/coldfork.sock")]);
    let front = format!("unix:{root}/front.sock");
    let site = read("nginx.conf").replace("/run/", &format!("{root}/"));
    let site = site.replace("listen 80", &format!("listen {front}"));
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let folders = folders.map(|kind| format!("{kind}_temp_path {root}/{kind};")).concat();
    // A second try would hide a request that was lost.
    let config = format!(
        "daemon off; master_process off; pid {root}/pid; error_log stderr; events {{}}\n\
         http {{ access_log off; proxy_next_upstream off; {folders}\n{site} }}"
    );
    fs::write(folder.path().join("nginx.conf"), config).unwrap();
    let mut nginx = Command::new("nginx");
    let mut nginx =
        Server::spawn(nginx.args(["-e", "stderr", "-c", &format!("{root}/nginx.conf")]));
    eventually("nginx listens", || Client::connect(&front).ok());
    nginx.address = front;

    assert_eq!(nginx.get("/peer").text(), "None");
    let traffic = Traffic::start(&nginx, "/");
    for _ in 0..3 {
        server.signal(SIGHUP);
        server.wait_for("ready");
        traffic.flow(500);
    }
    traffic.stop();
}
