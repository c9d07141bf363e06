//! `coldfork inspect`, on trees whose pages are known.

use coldfork_probe::page_size;
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::{eventually, signal};
use crate::stage::{Running, Stage, entry, fail, number, succeed};

/// A fork also copies or makes a few pages of thread-local storage and of the C library's data.
const SLACK: u64 = 8;

pub(crate) fn inspect(stage: &Stage, pid: u32) -> Value {
    let json = succeed(&mut stage.coldfork(&["inspect", &pid.to_string(), "--json", "-"]));
    serde_json::from_str(&json).unwrap()
}

fn holding(stage: &Stage) -> (Running, u32) {
    let mut parent = stage.start(&["hold"]);
    parent.go_on();
    let child = parent.ready();
    (parent, child)
}

#[track_caller]
fn assert_known_pages(inspection: &Value, child: u32) {
    let mappings = &entry(&inspection["processes"], "pid", child)["mappings"];
    let anonymous = entry(mappings, "name", "anonymous");
    for (field, pages) in [
        ("copied_bytes", 1050),
        ("unchanged_bytes", 600),
        ("few_words_bytes", 300),
        ("rewritten_bytes", 150),
    ] {
        let found = number(&anonymous[field]) / page_size();
        assert!((pages..pages + SLACK).contains(&found), "{field}: {found} pages");
    }
    assert!(number(&entry(mappings, "name", "stack")["copied_bytes"]) > 0);
    assert!(number(&anonymous["new_bytes"]) >= 800 * page_size());
}

#[test]
fn copies_are_counted_and_explained_and_nothing_is_unshared() {
    let stage = Stage::new();
    let (parent, child) = holding(&stage);
    // A second look would find whatever the first had unshared.
    for _ in 0..2 {
        let inspection = inspect(&stage, parent.pid());
        assert_known_pages(&inspection, child);
        assert_eq!(inspection["version"], 1);
        assert_eq!(inspection["processes"][0]["copied_bytes"], 0);
        assert_eq!(inspection["processes"][1]["parent"], parent.pid());
        assert!(number(&inspection["processes"][1]["shared_bytes"]) >= 2850 * page_size());
    }
    assert_known_pages(&inspect(&stage, child), child);
}

#[test]
fn an_ordinary_user_sees_the_same() {
    let stage = Stage::new().unprivileged();
    let (parent, child) = holding(&stage);
    assert_known_pages(&inspect(&stage, parent.pid()), child);
}

#[test]
fn a_write_to_a_huge_page_copies_one_small_page() {
    let stage = Stage::new().unprivileged();
    for scene in ["huge", "huge-in-parent"] {
        let mut parent = stage.start(&[scene]);
        parent.ready();
        let child = &inspect(&stage, parent.pid())["processes"][1];
        let anonymous = entry(&child["mappings"], "name", "anonymous");
        let pages = |field| number(&anonymous[field]) / page_size();
        assert!((8..8 + SLACK).contains(&pages("copied_bytes")), "{scene}: {child}");
        assert!((8..8 + SLACK).contains(&pages("unchanged_bytes")), "{scene}: {child}");
        assert!(pages("parent_copied_bytes") < 8 + SLACK, "{scene}: {child}");
    }
}

#[test]
fn an_orphan_has_sizes_and_no_copies() {
    let stage = Stage::new();
    let (mut parent, child) = holding(&stage);
    let _keeps_the_child_waiting = parent.child.stdin.take();
    drop(parent);
    let inspection = inspect(&stage, child);
    assert!(number(&inspection["processes"][0]["private_bytes"]) >= 4000 * page_size());
    assert!(inspection["processes"][0]["copied_bytes"].is_null());
    assert!(inspection["notes"][0].as_str().unwrap().contains("has gone"));
}

#[test]
fn a_child_of_vfork_is_not_counted_twice() {
    let stage = Stage::new();
    let mut parent = stage.start(&["vfork"]);
    if parent.line("kcmp") != "0" {
        return crate::harness::skip("kcmp is denied");
    }
    parent.ready();
    let inspection = inspect(&stage, parent.pid());
    let child = &inspection["processes"][1];
    assert!(child["pss_bytes"].is_null() && child["copied_bytes"].is_null(), "{child}");
    assert!(inspection["notes"][0].as_str().unwrap().contains("vfork"));
}

#[test]
fn a_main_thread_may_have_exited_and_a_thread_is_no_process() {
    let stage = Stage::new();
    let mut parent = stage.start(&["headless"]);
    let (thread, child) = (parent.line("thread"), parent.ready());
    let inspection = inspect(&stage, parent.pid());
    assert!(number(&inspection["processes"][1]["copied_bytes"]) >= 300 * page_size());
    for command in ["inspect", "profile"] {
        let (_, stderr) = fail(&mut stage.coldfork(&[command, "--pid", &thread]));
        assert!(stderr.contains(&format!("help: give the id of its process, {child}")), "{stderr}");
    }
}

#[test]
fn a_closed_process_gives_its_rss_and_the_way_in() {
    let stage = Stage::new().unprivileged();
    let mut closed = stage.start(&["undumpable"]);
    let inspection = inspect(&stage, closed.ready());
    assert!(number(&inspection["processes"][0]["rss_bytes"]) > 0);
    assert!(inspection["processes"][0]["private_bytes"].is_null());
    assert!(inspection["notes"][0].as_str().unwrap().contains("sudo"));

    let (_, stderr) = fail(&mut stage.coldfork(&["profile", "--pid", &closed.pid().to_string()]));
    assert!(stderr.contains("closed to this user\n  help: run as root"), "{stderr}");
}

#[test]
fn processes_may_exit_meanwhile() {
    let stage = Stage::new();
    let mut parent = stage.start(&["churn"]);
    parent.ready();
    for _ in 0..15 {
        let inspection = inspect(&stage, parent.pid());
        assert_eq!(inspection["processes"][0]["pid"], parent.pid());
        assert_eq!(inspection["notes"], serde_json::json!([]));
    }
}

#[test]
fn a_name_stays_text_and_the_advice_follows_the_evidence() {
    let stage = Stage::new();
    let (parent, _) = holding(&stage);
    let pid = parent.pid().to_string();
    let text = succeed(&mut stage.coldfork(&["inspect", &pid, "--html", "out.html"]));
    assert!(text.contains(r"<b>\u{1b}[2J") && !text.contains('\x1b'), "{text}");
    assert!(text.contains("byte-identical") && !text.contains("are rewritten"), "{text}");
    assert!(text.contains(&format!("`coldfork profile --pid {pid}`")), "{text}");
    let page = stage.read("out.html");
    assert!(page.contains("&lt;b&gt;") && !page.contains("<b>\u{fffd}") && !page.contains("<b>\\"));
}

#[test]
fn watching_shows_growth_until_interrupted() {
    let stage = Stage::new();
    let mut parent = stage.start(&["hold"]);
    parent.line("heap");
    let args = ["inspect", &parent.pid().to_string(), "--watch", "20ms", "--json", "out.json"];
    let mut watcher = Running::start(&mut stage.coldfork(&args));
    watcher.line("Memory of");
    parent.go_on();
    parent.ready();
    eventually("it grows", || {
        watcher.line("Private memory has ").contains(" MiB in").then_some(())
    });
    signal(watcher.pid(), Signal::SIGINT);
    assert!(watcher.child.wait().unwrap().success());
    assert_eq!(stage.json("out.json")["processes"].as_array().unwrap().len(), 2);
}
