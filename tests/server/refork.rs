//! `--refork-after`: a worker that has served becomes the master.

use std::collections::BTreeSet;
use std::net::TcpListener;
use std::time::Duration;

use nix::sys::signal::Signal::{SIGHUP, SIGKILL, SIGTERM, SIGTTIN, SIGTTOU};
use serde_json::Value;

use crate::harness::{Server, coldfork, eventually, is_running, signal};
use crate::traffic::Traffic;
use crate::trial::{self, Plan};

const MIB: u64 = 1 << 20;
const REFUSAL: &str = "a worker was not promoted";
const FALLBACK: &str = "the first master takes over";

fn pid(line: &Value, field: &str) -> u32 {
    line[field].as_u64().unwrap() as u32
}

fn cause(line: &Value) -> &str {
    line["cause"].as_str().unwrap()
}

/// Waits until the workers, and no others, are of these reforks.
fn await_workers(server: &Server, reforks: &[u64]) {
    eventually("the workers are replaced", || {
        let stats = server.stats();
        let workers = stats["workers"].as_array().unwrap();
        let serving = workers.iter().filter(|worker| worker["state"] == "serving");
        let found = Vec::from_iter(serving.map(|worker| worker["refork"].as_u64().unwrap()));
        (found == reforks && workers.len() == reforks.len()).then_some(())
    });
}

fn masters(server: &Server) -> Vec<u64> {
    let stats = server.stats();
    stats["masters"].as_array().unwrap().iter().map(|it| it["refork"].as_u64().unwrap()).collect()
}

/// Every master and worker that the log has named.
fn processes(server: &Server) -> Vec<u32> {
    let of = |message, field| server.logged(message).into_iter().map(move |it| pid(&it, field));
    of("master started", "master_pid").chain(of("worker started", "worker_pid")).collect()
}

#[test]
fn new_workers_share_what_the_promoted_one_had_cached() {
    let server = trial::start(&["-w", "3", "--refork-after", "1"]);
    let warm = server.get("/cached").text();
    assert_eq!(server.wait_for("worker promoted")["master_pid"].to_string(), warm);
    let line = server.wait_for("reforked");
    let bytes = |field: &str| line[field].as_u64().unwrap();
    assert!(bytes("private_before_bytes") > 16 * MIB && bytes("private_after_bytes") < 8 * MIB);
    await_workers(&server, &[1, 1, 1]);
    (0..9).for_each(|_| assert_eq!(server.get("/cached").text(), warm));

    let top = coldfork().args(["top", &server.admin]).output().unwrap();
    let top = String::from_utf8(top.stdout).unwrap();
    assert!(top.contains("1 refork, private from ") && top.contains("REFORK"), "{top}");

    assert_eq!(masters(&server), [0, 1]);
    assert!(server.of_workers("master_pid").iter().all(|pid| pid.to_string() == warm));
    assert!(server.of_workers("copied_bytes").iter().all(|&bytes| bytes < 8 * MIB));
    assert_eq!(server.metric(r#"coldfork_reforks_total{outcome="done"}"#), 1.0);
    assert_eq!(server.metric(r#"coldfork_worker_exits_total{kind="unexpected"}"#), 0.0);
    assert_eq!(server.stats()["requests"], 10);
    let randoms = BTreeSet::from_iter((0..9).map(|_| server.get("/random").text()));
    assert_eq!(randoms.len(), 9);
}

#[test]
fn reforks_under_load_lose_no_request_and_leave_nothing_behind() {
    let mut server = trial::start(&["-w", "3", "--refork-after", "50,50,50", "--max-requests=400"]);
    let descriptors = |pid: u64| std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count();
    let traffic = Traffic::start(&server, "/");
    for refork in 1..=3 {
        assert_eq!(server.wait_for("reforked")["refork"], refork);
    }
    traffic.flow(2000);
    let answered = traffic.stop();
    await_workers(&server, &[3, 3, 3]);
    eventually("the masters between leave", || (masters(&server) == [0, 3]).then_some(()));
    assert_eq!(server.stats()["requests"], answered);
    // More may have been chosen, as one that reaches --max-requests meanwhile leaves instead.
    assert_eq!(server.logged("worker promoted").len(), 3);
    let reforked = server.of_workers("pid")[0];
    let first = trial::start(&["-w", "1"]);
    eventually("it has no more descriptors than any worker", || {
        (descriptors(reforked) == descriptors(first.of_workers("pid")[0])).then_some(())
    });

    server.signal(SIGTERM);
    assert!(server.wait().success());
    assert!(!processes(&server).into_iter().any(is_running));
    // The first master is a test, and so has the test runner's thread beside it.
    let is_expected = |line: &Value| line["level"] == "info" || line["threads"].is_string();
    assert!(server.logged("").iter().all(is_expected));
}

#[test]
fn a_refork_waits_for_a_request_that_outlasts_the_graceful_timeout() {
    let server = trial::start(&["-w", "1", "--refork-after", "1", "--graceful-timeout", "200ms"]);
    let mut client = server.connect();
    client.send("POST /length HTTP/1.1\r\nhost: a\r\ncontent-length: 8\r\n\r\nsome").unwrap();
    eventually("the candidate drains", || {
        (server.metric(r#"coldfork_workers{state="draining"}"#) == 1.0).then_some(())
    });
    std::thread::sleep(Duration::from_millis(500));
    client.send("more").unwrap();
    assert_eq!(client.reply().unwrap().text(), "8");
    drop(client);
    server.wait_for("reforked");
}

#[test]
fn the_catalog_answers_alike_after_reforks_in_every_mode() {
    for (mode, gc) in [
        ("immortal", "refcount"),
        ("frozen", "refcount"),
        ("frozen", "incminimark"),
        ("enabled", "semispace"),
    ] {
        let flags = ["--records=500", "-w2", "--refork-after=1,1", "--mode", mode, "--gc", gc];
        let server = Server::start(&flags);
        let before = server.get("/records/item-7/related");
        assert_eq!(before.status, 200);
        for refork in [1, 2] {
            await_workers(&server, &[refork; 2]);
            assert_eq!(server.get("/records/item-7/related").text(), before.text());
        }
    }
}

#[test]
fn auto_reforks_once_memory_has_stopped_growing() {
    let server = trial::start(&["-w", "3", "--refork-after", "auto"]);
    let _traffic = Traffic::start(&server, "/cached");
    let settled = server.wait_for("the new workers have warmed up");
    assert!(settled["private_after_bytes"].as_u64().unwrap() < 8 * MIB);
}

#[test]
fn a_thread_is_named_and_after_three_refusals_the_server_stops_trying() {
    let server = trial::start(&["-w", "1", "--refork-after", "1"]);
    for _ in 0..3 {
        assert_eq!(server.get("/thread").status, 200);
        let refusal = server.wait_for(REFUSAL);
        assert!(cause(&refusal).contains(r#"the thread "poller""#), "{refusal}");
        assert!(cause(&refusal).contains("App::before_refork"));
        server.wait_for("at_exit ran");
    }
    server.wait_for("no more reforks");
    assert_eq!((server.get("/").status, masters(&server)), (200, vec![0]));
    assert_eq!(server.stats()["refork_refusals"], 3);
}

#[test]
fn a_connection_is_named_until_the_hook_closes_it() {
    let (plan, database) = (Plan::new(""), TcpListener::bind("127.0.0.1:0").unwrap());
    let server = Server::spawn(&mut plan.command(&["-w", "1", "--refork-after", "1"])).ready();
    let address = database.local_addr().unwrap();
    server.get(&format!("/connect?{address}"));
    assert!(cause(&server.wait_for(REFUSAL)).contains(&format!("a connection to {address}")));
    plan.set("disconnect");
    server.get(&format!("/connect?{address}"));
    server.wait_for("reforked");
}

#[test]
fn an_app_can_rule_out_one_worker_or_all() {
    let server = trial::start(&["-w", "2", "--refork-after", "2"]);
    let mut client = server.connect();
    let ruled_out = client.get("/no-refork").unwrap().text();
    (0..20).for_each(|_| assert_eq!(client.get("/pid").unwrap().text(), ruled_out));
    let _traffic = Traffic::start(&server, "/");
    assert_ne!(server.wait_for("reforking")["worker_pid"].to_string(), ruled_out);

    let plan = Plan::new("never refork");
    let server = Server::spawn(&mut plan.command(&["-w", "1", "--refork-after", "1"])).ready();
    assert!(cause(&server.wait_for("--refork-after does nothing")).contains("App::can_refork"));
}

#[test]
fn the_first_master_takes_over_when_the_promoted_one_dies() {
    for fatal in [SIGKILL, SIGTERM] {
        let server = trial::start(&["-w", "2", "--refork-after", "10"]);
        let traffic = Traffic::start(&server, "/");
        server.wait_for("reforked");
        signal(pid(&server.wait_for("worker promoted"), "master_pid"), fatal);
        server.wait_for(FALLBACK);
        assert_eq!(server.wait_for("reforked")["refork"], 2, "the list begins again");
        traffic.stop();
        await_workers(&server, &[2, 2]);
        assert_eq!(server.metric("coldfork_refork_fallbacks_total"), 1.0);
    }
}

#[test]
fn the_first_master_takes_over_when_the_new_workers_cannot_start() {
    let plan = Plan::new("fail in reforked workers");
    let server = Server::spawn(&mut plan.command(&["-w", "2", "--refork-after", "10"])).ready();
    let traffic = Traffic::start(&server, "/");
    assert_eq!(cause(&server.wait_for(FALLBACK)), "its workers keep dying");
    server.wait_for("no more reforks");
    traffic.stop();
    await_workers(&server, &[0, 0]);
    eventually("the promoted masters leave", || (masters(&server) == [0]).then_some(()));
}

#[test]
fn signals_work_during_a_promotion_and_after_it() {
    let plan = Plan::new("refork slowly");
    let server = Server::spawn(&mut plan.command(&["-w", "2", "--refork-after", "1"])).ready();
    server.get("/");
    server.wait_for("before_refork ran");
    server.signal(SIGTTIN);
    eventually("a third worker starts", || {
        (server.logged("worker started").len() == 4).then_some(())
    });
    plan.set("");
    await_workers(&server, &[1, 1, 1]);
    server.signal(SIGTTOU);
    await_workers(&server, &[1, 1]);

    plan.set("refork slowly");
    for begun in [2, 3] {
        server.signal(SIGHUP);
        server.wait_for("ready");
        // An old worker may take the first requests.
        eventually("the new generation begins a refork", || {
            server.get("/");
            (server.logged("before_refork ran").len() == begun).then_some(())
        });
    }
    server.signal(SIGHUP);
    server.wait_for("ready");
    plan.set("");
    await_workers(&server, &[0, 0]);
    eventually("one generation is left", || {
        (processes(&server).into_iter().filter(|&pid| is_running(pid)).count() == 3).then_some(())
    });
}

#[test]
fn nothing_outlives_a_supervisor_that_is_stopped_or_killed_during_a_second_refork() {
    for last in [SIGTERM, SIGKILL] {
        let plan = Plan::new("");
        let flags = ["-w", "2", "--refork-after", "1,1", "--graceful-timeout", "1"];
        let mut server = Server::spawn(&mut plan.command(&flags)).ready();
        server.get("/");
        await_workers(&server, &[1, 1]);
        plan.set("refork slowly");
        server.get("/");
        (0..2).for_each(|_| drop(server.wait_for("before_refork ran")));
        server.signal(last);
        assert_eq!(server.wait().success(), last == SIGTERM);
        eventually("all end", || (!processes(&server).into_iter().any(is_running)).then_some(()));
    }
}
