//! What an operator does on purpose, none of which may lose a request.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use nix::sys::signal::Signal::{SIGCONT, SIGHUP, SIGSTOP, SIGTERM, SIGTTIN, SIGTTOU};

use crate::harness::{Client, LISTEN, Server, coldfork, eventually, isolated, signal};
use crate::traffic::Traffic;
use crate::trial;

fn settles_at(server: &Server, workers: usize) {
    eventually("the number of workers settles", || {
        let serving = server.metric(r#"coldfork_workers{state="serving"}"#) as usize;
        (serving == workers && server.of_workers("pid").len() == workers).then_some(())
    });
}

fn reload(server: &Server) {
    server.signal(SIGHUP);
    server.wait_for("ready");
}

/// Waits out the old generation, which accepts until it has been told to drain.
fn reload_wholly(server: &Server, workers: usize) {
    reload(server);
    settles_at(server, workers);
}

fn assert_none_lost(server: &Server, traffic: Traffic) {
    assert_eq!(traffic.stop() as f64, server.metric("coldfork_requests_total"));
    assert_eq!(server.metric(r#"coldfork_worker_exits_total{kind="unexpected"}"#), 0.0);
}

#[test]
fn twenty_reloads_with_scaling_and_recycling_fail_no_request() {
    let server = trial::start(&["-w", "2", "--max-requests", "500", "--keep-alive", "100s"]);
    let traffic = Traffic::start(&server, "/");
    for round in 0..20 {
        reload(&server);
        server.signal([SIGTTIN, SIGTTOU][round % 2]);
        traffic.flow(1500);
    }
    assert_none_lost(&server, traffic);
    assert_eq!(server.metric("coldfork_generation"), 21.0);
    assert!(server.logged("recycling").len() >= 10);
}

#[test]
fn ttin_and_ttou_add_and_remove_a_worker_but_never_the_last() {
    let server = trial::start(&["-w", "2", "--keep-alive", "100s"]);
    let traffic = Traffic::start(&server, "/");
    for (signal, workers) in [(SIGTTIN, 3), (SIGTTOU, 2), (SIGTTOU, 1), (SIGTTOU, 1)] {
        server.signal(signal);
        traffic.flow(200);
        settles_at(&server, workers);
    }
    reload_wholly(&server, 2);
    assert_none_lost(&server, traffic);
}

#[test]
fn a_replacement_starts_before_the_spent_worker_leaves() {
    let server = trial::start(&["-w", "1", "--max-requests", "5", "--max-requests-jitter", "3"]);
    let mut client = server.connect();
    let mut served = 1;
    while !client.get("/").unwrap().closes() {
        served += 1;
    }
    assert!(served > 5);
    drop(client);
    server.wait_for("worker exited");
    let story = server.logged("worker ").into_iter().map(|line| line["message"].clone());
    assert_eq!(Vec::from_iter(story), ["worker started", "worker started", "worker exited"]);
}

#[test]
fn recycling_goes_by_private_memory_and_not_by_what_is_shared() {
    let plan = trial::Plan::new("hoard");
    let mut command = plan.command(&["-w", "2", "--max-private-memory", "48MiB"]);
    let server = Server::spawn(&mut command).ready();
    assert!(server.of_workers("rss_bytes").iter().all(|&rss| rss > 64 << 20));
    let hoarder: u64 = server.get("/hoard").text().parse().unwrap();
    assert_eq!(server.wait_for("worker exited")["worker_pid"], hoarder);
    assert_eq!(server.logged("recycling").len(), 1);
    settles_at(&server, 2);
}

#[test]
fn broken_data_changes_nothing_and_the_next_good_data_is_served() {
    let data = tempfile::NamedTempFile::new().unwrap();
    fs::write(&data, r#"{"id": "a", "edition": 1}"#).unwrap();
    let path = data.path().to_str().unwrap();
    let server = Server::start(&["-w", "2", "--data", path, "--keep-alive", "100s"]);
    let (workers, traffic) = (server.of_workers("pid"), Traffic::start(&server, "/records/a"));

    fs::write(&data, "{\"id\": \"a\", \"edition\": 2}\n{\"id\": oops}\n").unwrap();
    server.signal(SIGHUP);
    let cause = server.wait_for("reload failed")["cause"].to_string();
    assert!(cause.contains("line 2"), "{cause}");
    traffic.flow(100);
    assert_eq!(server.of_workers("pid"), workers);
    assert_eq!(server.get("/records/a").json()["edition"], 1);
    assert_eq!(server.metric(r#"coldfork_loads_total{outcome="failed"}"#), 1.0);

    fs::write(&data, r#"{"id": "a", "edition": 3}"#).unwrap();
    reload_wholly(&server, 2);
    assert_eq!(server.get("/records/a").json()["edition"], 3);
    traffic.stop();
}

#[test]
fn a_reload_that_hangs_or_dies_leaves_the_old_generation_serving() {
    let plan = trial::Plan::new("old");
    let server = Server::spawn(&mut plan.command(&["-w", "1", "--load-timeout", "5s"])).ready();
    for (failure, cause) in
        [("hang", "not ready after"), ("abort", "code 7"), ("fail in workers", "no database")]
    {
        plan.set(failure);
        server.signal(SIGHUP);
        let logged = server.wait_for("reload failed")["cause"].to_string();
        assert!(logged.contains(cause), "{logged}");
        assert_eq!(server.get("/plan").text(), "old");
        assert_eq!(server.get_admin("/ready").status, 200);
    }
    let tree = || coldfork_probe::descendants(server.pid()).unwrap();
    eventually("only the first generation is left", || (tree().len() == 3).then_some(()));
}

#[test]
fn reloads_during_a_reload_come_to_one_more() {
    let plan = trial::Plan::new("");
    let mut server = Server::spawn(&mut plan.command(&["-w", "1"])).ready();
    plan.set("wait");
    server.signal(SIGHUP);
    let master = server.wait_for("waiting for another plan")["pid"].as_u64().unwrap() as u32;
    signal(master, SIGSTOP);
    for _ in 0..5 {
        server.signal(SIGHUP);
        // So the kernel is not what merges them.
        server.wait_for("a reload waits");
    }
    plan.set("");
    signal(master, SIGCONT);
    assert_eq!([(); 2].map(|()| server.wait_for("ready")["generation"].clone()), [2, 3]);
    settles_at(&server, 1);
    server.signal(SIGTERM);
    server.wait();
    assert_eq!(server.logged("reloading").len(), 2);
}

#[test]
fn a_reload_reads_the_configuration_again() {
    let folder = tempfile::tempdir().unwrap();
    let (file, socket) = (folder.path().join("coldfork.toml"), folder.path().join("new.sock"));
    let write = |rest: &str| fs::write(&file, format!("records = 10\n{rest}")).unwrap();
    write("workers = 1\nbind = '127.0.0.1:0'");
    let mut command = coldfork();
    let server =
        Server::spawn(command.arg("serve").args(&LISTEN[2..]).arg("-c").arg(&file)).ready();

    write("wokers = 3");
    server.signal(SIGHUP);
    let cause = server.wait_for("reload failed")["cause"].to_string();
    assert!(cause.contains("did you mean") && cause.contains("workers"), "{cause}");

    write(&format!("bind = '{}'", server.address.replace("127.0.0.1", "localhost")));
    server.signal(SIGHUP);
    let cause = server.wait_for("reload failed")["cause"].to_string();
    assert!(cause.contains("while this server listens") && cause.contains("restart"), "{cause}");

    let second = format!("unix:{}", socket.display());
    write(&format!("workers = 3\nbind = ['127.0.0.1:0', '{second}']"));
    reload_wholly(&server, 3);
    for address in [&server.address, &second] {
        assert_eq!(Client::connect(address).unwrap().get("/healthz").unwrap().status, 200);
    }

    write("workers = 1\nbind = '127.0.0.1:0'");
    reload_wholly(&server, 1);
    assert!(!socket.exists());
}

#[test]
fn a_reload_runs_the_program_that_is_on_disk_by_then() {
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("coldfork");
    symlink(env!("CARGO_BIN_EXE_coldfork"), &program).unwrap();
    let mut command = isolated(Command::new(&program));
    let server =
        Server::spawn(command.arg("serve").args(LISTEN).args(["-w1", "--records=10"])).ready();
    assert_eq!(server.get("/plan").status, 404);

    // The new release is the trial app, which takes its flags from the environment.
    let release = folder.path().join("release");
    let trial = trial::command(&["-w1"]);
    let words = [trial.get_program()].into_iter().chain(trial.get_args());
    let words: Vec<_> = words.map(|word| format!("'{}'", word.display())).collect();
    let script = format!(
        "#!/bin/sh\nTRIAL_ARGS='{}' exec {} >/dev/null\n",
        LISTEN.join("\n"),
        words.join(" ")
    );
    // A file that this process wrote could still be open in a child that another test has forked.
    let write = r#"printf %s "$1" >"$2" && chmod +x "$2""#;
    assert!(Command::new("sh").args(["-c", write, "sh", &script]).arg(&release).status().is_ok());
    fs::rename(&release, &program).unwrap();

    reload(&server);
    eventually("the new code answers", || (server.get("/plan").status == 200).then_some(()));
}
