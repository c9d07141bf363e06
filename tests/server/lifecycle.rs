//! Starting, stopping, and the deaths of processes.

use std::collections::BTreeSet;

use nix::sys::signal::Signal::{SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGSTOP, SIGTERM, SIGUSR2};

use crate::harness::{Client, Server, eventually, is_running, signal};
use crate::trial;

fn tree(server: &Server) -> Vec<u32> {
    coldfork_probe::descendants(server.pid()).unwrap()
}

fn pid_behind(client: &mut Client) -> u32 {
    client.get("/pid").unwrap().text().parse().unwrap()
}

/// One connection to each of `workers` workers, with their pids.
fn one_each(server: &Server, workers: usize) -> Vec<(Client, u32)> {
    let (mut found, mut spare) = (Vec::<(Client, u32)>::new(), Vec::new());
    while found.len() < workers {
        let mut client = server.connect();
        let pid = pid_behind(&mut client);
        let list =
            if found.iter().any(|(_, known)| *known == pid) { &mut spare } else { &mut found };
        list.push((client, pid));
        assert!(spare.len() < 200, "a worker takes no connections");
    }
    found
}

fn master_of(server: &Server) -> u32 {
    server.wait_for("master started")["master_pid"].as_u64().unwrap() as u32
}

#[test]
fn term_answers_an_idle_connections_next_request_and_then_closes_it() {
    let mut server = trial::start(&["-w", "2", "--keep-alive", "100s"]);
    let (tree, mut client) = (tree(&server), server.connect());
    assert!(!client.get("/").unwrap().closes());

    server.signal(SIGTERM);
    eventually("the port closes", || Client::connect(&server.address).err());
    assert_eq!(server.get_admin("/ready").status, 503);
    let last = client.get("/").unwrap();
    assert_eq!((last.status, last.closes()), (200, true));
    drop(client);

    assert!(server.wait().success());
    assert!(!tree.into_iter().any(is_running));
    assert_eq!(server.logged("at_exit ran").len(), 2);
    assert_eq!(server.logged("the app was dropped").len(), 0);
}

#[test]
fn teardown_drops_the_app() {
    let mut server = trial::start(&["-w", "1", "--exit", "teardown"]);
    server.signal(SIGTERM);
    assert!(server.wait().success());
    assert_eq!(server.logged("the app was dropped").len(), 1);
    assert!(server.wait_for("worker exited")["exit_faults"].is_u64());
}

#[test]
fn the_graceful_timeout_ends_a_drain_even_with_a_stuck_worker() {
    let mut server = trial::start(&["-w", "1", "--graceful-timeout", "200ms"]);
    let mut client = server.connect();
    client.send_get("/hang").unwrap();
    server.wait_for("hanging");
    server.signal(SIGTERM);
    assert!(server.wait().success());
    assert_eq!(server.wait_for("worker exited")["signal"], "SIGKILL");
}

#[test]
fn int_and_quit_wait_for_no_connection() {
    for stop in [SIGINT, SIGQUIT] {
        let mut server =
            trial::start(&["-w", "2", "--keep-alive", "1h", "--graceful-timeout", "1h"]);
        let (tree, _open) = (tree(&server), one_each(&server, 2));
        server.signal(stop);
        assert!(server.wait().success());
        assert!(!tree.into_iter().any(is_running));
    }
}

#[test]
fn usr2_ends_no_process_and_says_what_to_send() {
    let server = Server::start(&["-w1", "--records=10"]);
    let before = tree(&server);
    before.iter().for_each(|&pid| signal(pid, SIGUSR2));
    server.wait_for("USR2 does nothing");
    assert_eq!(server.get("/healthz").status, 200);
    assert_eq!(tree(&server), before);
}

#[test]
fn a_master_that_is_sent_hup_names_the_supervisor() {
    let server = Server::start(&["-w1", "--records=10"]);
    let master = master_of(&server);
    let warning = eventually("it warns", || {
        signal(master, SIGHUP);
        server.logged("a master ignores HUP").pop()
    });
    assert_eq!(warning["supervisor_pid"], server.pid());
}

#[test]
fn a_killed_worker_is_replaced_and_loses_only_its_own_connections() {
    let server = trial::start(&["-w", "2", "--keep-alive", "100s"]);
    let [(mut doomed, pid), (mut other, _)] = one_each(&server, 2).try_into().ok().unwrap();
    signal(pid, SIGKILL);
    let exit = server.wait_for("worker exited");
    assert_eq!((&exit["signal"], &exit["code"]), (&"SIGKILL".into(), &serde_json::Value::Null));
    assert!(doomed.get("/").is_err());
    assert_eq!(other.get("/").unwrap().status, 200);

    for _ in 0..3 {
        server.wait_for("worker started");
    }
    eventually("two serve", || {
        (server.metric(r#"coldfork_workers{state="serving"}"#) == 2.0).then_some(())
    });
    assert!(other.get("/exit").is_err());
    assert_eq!(server.wait_for("worker exited")["code"], 3);
    assert_eq!(server.get("/").status, 200);
}

#[test]
fn a_worker_that_is_sent_term_is_replaced_while_it_drains() {
    let server = trial::start(&["-w1", "--keep-alive=1h", "--graceful-timeout=1h"]);
    let mut idle = server.connect();
    let pid = pid_behind(&mut idle);
    signal(pid, SIGTERM);
    for _ in 0..2 {
        server.wait_for("worker started");
    }
    assert_ne!(pid_behind(&mut server.connect()), pid);
    assert!(idle.get("/").unwrap().closes());
    drop(idle);
    assert_eq!(server.wait_for("worker exited")["level"], "info");
}

#[test]
fn a_killed_master_is_replaced_and_no_connection_is_lost() {
    let server = trial::start(&["-w", "2", "--keep-alive", "100s"]);
    let clients = one_each(&server, 2);
    signal(master_of(&server), SIGKILL);
    assert_eq!(server.wait_for("master exited")["signal"], "SIGKILL");
    assert_eq!(server.wait_for("ready")["generation"], 2);
    for (mut client, pid) in clients {
        eventually("it is told to leave", || client.get("/").unwrap().closes().then_some(()));
        drop(client);
        eventually("the orphan is reaped", || std::fs::metadata(format!("/proc/{pid}")).err());
    }
    assert_eq!(server.get("/").status, 200);
}

#[test]
fn a_killed_supervisor_takes_stuck_workers_and_their_children_with_it() {
    let server = trial::start(&["-w", "2"]);
    let orphan: u32 = server.get("/orphan").text().trim().parse().unwrap();
    let mut client = server.connect();
    client.send_get("/hang").unwrap();
    server.wait_for("hanging");
    let tree = tree(&server);
    assert!(tree.contains(&orphan) && tree.len() == 5);
    server.signal(SIGKILL);
    eventually("nothing is left", || (!tree.iter().copied().any(is_running)).then_some(()));
}

/// As root in a user namespace is, this supervisor is an ordinary user with capabilities.
#[test]
fn a_killed_supervisor_that_is_not_root_takes_another_users_workers_with_it() {
    if !nix::unistd::Uid::effective().is_root() {
        return crate::harness::skip("only root can hand out capabilities");
    }
    let able = "+setuid,+setgid,+kill,+dac_override";
    let launcher = ["setpriv", "--reuid=54320", "--inh-caps", able, "--ambient-caps", able];
    let args = [&["-w2", "--user", "54321"], &crate::harness::LISTEN[..]].concat();
    let server = Server::spawn(&mut trial::launched_by(&launcher, &args)).ready();
    let tree = tree(&server);
    assert_eq!(tree.len(), 4);
    server.signal(SIGKILL);
    eventually("nothing is left", || (!tree.iter().copied().any(is_running)).then_some(()));
}

#[test]
fn a_silent_worker_is_killed_and_replaced() {
    let server = trial::start(&["-w", "1", "--timeout", "2s"]);
    let mut client = server.connect();
    let pid = pid_behind(&mut client);
    signal(pid, SIGSTOP);
    assert_eq!(server.wait_for("a worker was silent")["worker_pid"], pid);
    assert_eq!(server.wait_for("worker exited")["signal"], "SIGKILL");
    assert_ne!(pid_behind(&mut server.connect()), pid);
}

#[test]
fn a_stopped_master_does_not_hold_up_a_stop() {
    let mut server = trial::start(&["-w", "1"]);
    let tree = tree(&server);
    signal(master_of(&server), SIGSTOP);
    server.signal(SIGINT);
    assert!(server.wait().success());
    assert!(!tree.into_iter().any(is_running));
}

#[test]
fn a_first_load_that_fails_exits_with_the_cause() {
    for (plan, cause) in [
        ("fail", "the plan was to fail"),
        ("abort", "the master exited with code 7"),
        ("hang", "not ready after 200ms"),
        ("fail in workers", "no database"),
    ] {
        let timeout = if plan == "hang" { "200ms" } else { "1h" };
        let plan = trial::Plan::new(plan);
        let mut server = Server::spawn(&mut plan.command(&["-w", "2", "--load-timeout", timeout]));
        assert_eq!(server.wait().code(), Some(1));
        let error = server.wait_for("error: ").to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_crash_loop_backs_off_and_recovers() {
    let plan = trial::Plan::new("");
    let server = Server::spawn(&mut plan.command(&["-w", "1"])).ready();
    plan.set("fail in workers");
    assert!(server.connect().get("/exit").is_err());
    assert_eq!(server.wait_for("a worker failed")["cause"], "no database");
    let waits =
        [(); 3].map(|()| server.wait_for("workers keep dying")["wait_ms"].as_u64().unwrap());
    assert_eq!(waits, [100, 200, 400]);
    plan.set("");
    assert_eq!(server.get("/").status, 200);
}

#[test]
fn the_masters_other_threads_are_named() {
    let plan = trial::Plan::new("thread");
    let server = Server::spawn(&mut plan.command(&["-w", "2"])).ready();
    let warnings = server.logged("the master has other threads");
    assert_eq!(warnings.len(), 1);
    // The other is the test runner's.
    let threads = warnings[0]["threads"].as_str().unwrap();
    assert!(threads.ends_with(", pool-1") && threads.matches(", ").count() == 1, "{threads}");
}

#[test]
fn each_worker_has_its_own_randomness_and_saw_the_hook_before_its_fork() {
    let server = trial::start(&["-w", "3"]);
    let (mut numbers, mut forks) = (BTreeSet::new(), BTreeSet::new());
    for (mut client, _) in one_each(&server, 3) {
        numbers.extend(client.get("/random").unwrap().text().split(' ').map(String::from));
        forks.insert(client.get("/forks").unwrap().text());
    }
    assert_eq!(numbers.len(), 6);
    assert_eq!(Vec::from_iter(forks), ["1", "2", "3"]);
}

#[test]
fn a_worker_holds_no_descriptor_of_the_launcher_or_the_supervisor() {
    let folder = tempfile::tempdir().unwrap();
    let [pid_file, log] =
        ["pid", "access.log"].map(|name| folder.path().join(name).display().to_string());
    let args =
        [&crate::harness::LISTEN[..], &["-w", "1", "--pid", &pid_file, "--access-logfile", &log]];
    let launcher = ["sh", "-c", r#"exec "$@" 9</etc/passwd"#, "sh"];
    let server = Server::spawn(&mut trial::launched_by(&launcher, &args.concat())).ready();
    let worker = server.of_workers("pid")[0];
    let open =
        |fd: std::io::Result<std::fs::DirEntry>| std::fs::read_link(fd.unwrap().path()).unwrap();
    let open: Vec<_> = std::fs::read_dir(format!("/proc/{worker}/fd")).unwrap().map(open).collect();
    let files: Vec<_> =
        open.iter().filter(|path| path.is_absolute() && *path != "/dev/null").collect();
    assert!(files.is_empty() && !format!("{open:?}").contains("perf_event"), "{open:?}");
}

#[test]
fn as_pid_1_it_reaps_orphans_and_stops_on_term() {
    let launcher =
        ["unshare", "--map-root-user", "--pid", "--fork", "--kill-child", "--mount-proc"];
    let allowed = std::process::Command::new("unshare").args(&launcher[1..]).arg("true").status();
    if !allowed.is_ok_and(|status| status.success()) {
        return crate::harness::skip("this machine allows no pid namespaces");
    }
    let mut server =
        Server::spawn(&mut trial::launched_by(&launcher, &crate::harness::LISTEN)).ready();
    assert_eq!(server.stats()["pid"], 1);
    let before = tree(&server);
    server.get("/orphan");
    let orphan = tree(&server).into_iter().find(|pid| !before.contains(pid)).unwrap();
    signal(orphan, SIGKILL);
    eventually("it is reaped", || std::fs::metadata(format!("/proc/{orphan}")).err());
    signal(before[1], SIGTERM);
    assert!(server.wait().success());
}

#[test]
fn the_default_number_of_workers_follows_the_affinity_mask() {
    let allowed = nix::sched::sched_getaffinity(nix::unistd::Pid::this()).unwrap();
    let cpu = (0..).find(|&cpu| allowed.is_set(cpu).unwrap()).unwrap().to_string();
    let mut command = trial::launched_by(&["taskset", "-c", &cpu], &crate::harness::LISTEN);
    assert_eq!(Server::spawn(&mut command).wait_for("ready")["workers"], 1);
}
