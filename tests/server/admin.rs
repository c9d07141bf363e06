//! The admin listener.

use std::io::Write;
use std::process::{Command, Stdio};

use nix::sys::signal::Signal::SIGHUP;

use crate::harness::{LISTEN, Server, eventually, has_tool};
use crate::trial;

#[test]
fn it_is_off_by_default() {
    let flags = ["-w1", LISTEN[0], LISTEN[1], "--log-format=json"];
    assert_eq!(Server::spawn(&mut trial::launched_by(&[], &flags)).ready().admin, "");
}

#[test]
fn it_answers_before_the_first_load_and_during_a_reload() {
    let plan = trial::Plan::new("wait");
    let mut server = Server::spawn(&mut plan.command(&["-w", "1"]));
    server.admin = server.wait_for("admin listening")["address"].as_str().unwrap().into();
    server.wait_for("waiting for another plan");
    assert_eq!(server.get_admin("/ready").status, 503);
    assert_eq!(server.metric("coldfork_ready"), 0.0);

    plan.set("");
    server.wait_for("ready");
    plan.set("wait");
    server.signal(SIGHUP);
    server.wait_for("waiting for another plan");
    assert_eq!(server.get_admin("/ready").status, 200);
    assert_eq!(server.stats()["masters"].as_array().unwrap().len(), 2);
    assert_eq!(server.stats()["kind"], "stats");
    assert_eq!(server.get_admin("/nothing").status, 404);
}

#[test]
fn totals_never_fall_as_workers_are_recycled() {
    let data = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&data, r#"[{"id": "r1", "links": ["r2"]}, {"id": "r2"}]"#).unwrap();
    let path = data.path().to_str().unwrap();
    let server = Server::start(&["-w1", "--data", path, "--max-requests=30", "--threshold=10,2,2"]);
    let totals = ["requests_total", "collections_total", "request_duration_seconds_sum"];
    let read = || totals.map(|name| server.metric(&format!("coldfork_{name}")));
    let mut last = read();
    for round in 1..=8 {
        (0..20).for_each(|_| assert_eq!(server.get("/records/r1/related").status, 200));
        let now = read();
        assert!(
            now[0] == f64::from(20 * round) && now[1] >= last[1] && now[2] > last[2],
            "{now:?}"
        );
        last = now;
    }
    assert!(last[1] > 0.0);
    eventually("a worker has left", || server.logged("worker exited").pop());
    assert_eq!(read()[..2], last[..2]);
}

#[test]
fn promtool_finds_nothing_wrong_with_the_metrics() {
    if !has_tool("promtool") {
        return;
    }
    let page = trial::start(&["-w2", "--max-workers=3"]).get_admin("/metrics").body;
    let mut check = Command::new("promtool");
    let mut check = check.args(["check", "metrics"]).stdin(Stdio::piped()).spawn().unwrap();
    check.stdin.take().unwrap().write_all(&page).unwrap();
    assert!(check.wait().unwrap().success());
}

#[test]
fn a_browser_draws_each_worker_on_the_live_page() {
    if !has_tool("chromium") {
        return;
    }
    let server = trial::start(&["-w3", "--max-workers=5"]);
    let profile = tempfile::tempdir().unwrap();
    let mut browser = Command::new("chromium");
    browser.args(["--headless", "--disable-gpu", "--no-first-run", "--no-proxy-server"]);
    browser.args(["--disable-background-networking", "--disable-component-update"]);
    browser.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    browser.args(nix::unistd::Uid::effective().is_root().then_some("--no-sandbox"));
    browser.arg(format!("--user-data-dir={}", profile.path().display()));
    browser.args([
        "--virtual-time-budget=3500",
        "--dump-dom",
        &format!("http://{}/", server.admin),
    ]);
    let output = browser.output().unwrap();
    let page = String::from_utf8(output.stdout).unwrap();

    assert!(
        page.contains("Ready · supervisor"),
        "{page}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    assert!(page.contains("workers, of 3 to 5"), "{page}");
    for pid in server.of_workers("pid") {
        // Shared, private, copied, faults and collections need no perf events.
        assert!(page.matches(&format!(", pid {pid}</title>")).count() >= 5, "{page}");
    }
    assert!(!page.contains("NaN") && !page.contains("undefined") && !page.contains("://"));
}
