//! Workers on demand, for an app that blocks its worker's one thread.

use std::fs;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal::SIGHUP;

use crate::harness::{Client, LISTEN, Server, coldfork, eventually, skip};
use crate::trial::{self, Plan};

/// A client whose request holds a worker until the plan changes.
fn hold(server: &Server) -> Client {
    let mut client = server.connect();
    client.send_get("/hold").unwrap();
    client
}

fn hold_workers(server: &Server, count: usize) -> Vec<Client> {
    let hold_one = |_| {
        let client = hold(server);
        server.wait_for("holding");
        client
    };
    (0..count).map(hold_one).collect()
}

fn wait_until_limited(server: &Server, by: &str) {
    eventually(by, || (server.stats()["demand"]["limited_by"] == by).then_some(()));
}

#[test]
fn each_request_that_waits_gets_a_worker_up_to_the_most_and_they_leave_again() {
    let plan = Plan::new("hold");
    let flags = ["-w1", "--max-workers=3", "--worker-idle-timeout=300ms"];
    let server = Server::spawn(&mut plan.command(&flags)).ready();
    let mut clients = hold_workers(&server, 3);
    clients.push(hold(&server));
    wait_until_limited(&server, "max_workers");
    assert_eq!(server.metric("coldfork_demand_limited{by=\"max_workers\"}"), 1.0);
    let frame = coldfork().args(["top", &server.admin]).output().unwrap().stdout;
    let line = "3 workers of 1 to 3, limited by --max-workers; 2 added on demand";
    assert!(String::from_utf8(frame).unwrap().contains(line));

    plan.set("");
    clients.into_iter().for_each(|mut client| assert_eq!(client.reply().unwrap().status, 200));
    eventually("they leave", || (server.of_workers("worker") == [0]).then_some(()));
    assert_eq!(server.metric("coldfork_demand_changes_total{change=\"let_go\"}"), 2.0);
    assert_eq!(server.metric("coldfork_worker_exits_total{kind=\"unexpected\"}"), 0.0);

    server.signal(SIGHUP);
    server.wait_for("ready");
    eventually("the old one leaves", || (server.of_workers("generation") == [2]).then_some(()));
    plan.set("hold");
    hold_workers(&server, 2);
}

#[test]
fn a_most_below_the_least_is_refused() {
    let output = trial::command(&["-w3", "--max-workers=2"]).output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(error.contains("--max-workers is 2, which is below the 3 of --workers"), "{error}");
}

/// Writes a cgroup's files, as either version has them.
fn show_memory(folder: &Path, limit: u64, usage: u64) {
    fs::create_dir_all(folder.join("memory")).unwrap();
    let limits = ["memory.max", "memory/memory.limit_in_bytes"].map(|name| (name, limit));
    let usages = ["memory.current", "memory/memory.usage_in_bytes"].map(|name| (name, usage));
    for (name, mebibytes) in limits.into_iter().chain(usages) {
        fs::write(folder.join("next"), (mebibytes << 20).to_string()).unwrap();
        fs::rename(folder.join("next"), folder.join(name)).unwrap();
    }
}

#[test]
fn a_memory_limit_lowers_the_default_and_holds_back_more() {
    let (plan, folder) = (tempfile::NamedTempFile::new().unwrap(), tempfile::tempdir().unwrap());
    // Only the server sees these files in place of its cgroup's.
    let script = format!("mount --bind {} /sys/fs/cgroup && exec \"$@\"", folder.path().display());
    let launcher = ["unshare", "--map-root-user", "--mount", "sh", "-c", &script, "-"];
    if !Command::new("env").args(launcher).arg("true").status().unwrap().success() {
        return skip("there is no mount namespace to be had");
    }
    fs::write(&plan, "hold").unwrap();
    show_memory(folder.path(), 20, 19);
    let mut command = trial::launched_by(&launcher, &[&LISTEN[..], &["--max-workers=4"]].concat());
    let server = Server::spawn(command.env("TRIAL_PLAN", plan.path())).ready();
    assert_eq!(server.of_workers("worker"), [0]);

    let _clients = (hold_workers(&server, 1), hold(&server));
    wait_until_limited(&server, "memory");
    assert_eq!(server.of_workers("worker"), [0]);
    show_memory(folder.path(), 1000, 19);
    server.wait_for("holding");
}
