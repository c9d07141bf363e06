//! Small files that would inflate to more than a reader may hold.

use std::process::{Command, Output};

use crate::harness;

/// Runs `coldfork report` on `json`, compressed, with a GiB of address space.
fn report_under_a_cap(json: String) -> Output {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("saved"), json).unwrap();
    let script =
        "gzip -1 saved && ulimit -v 1048576 && exec \"$0\" report saved.gz --html page --csv csv";
    let mut shell = harness::isolated(Command::new("sh"));
    shell
        .args(["-c", script, env!("CARGO_BIN_EXE_coldfork")])
        .current_dir(&folder)
        .output()
        .unwrap()
}

fn list(item: &str, count: usize) -> String {
    format!("[{}{item}]", format!("{item},").repeat(count - 1))
}

fn comparison(workers: &str) -> String {
    format!(
        r#"{{"version": 1, "runs": [{{"mode": "frozen", "gc": "refcount", "requests": 1,
             "errors": 0, "requests_per_second": 1, "workers": {workers}}}]}}"#
    )
}

#[test]
fn a_long_list_is_refused_before_it_is_kept() {
    let process = format!(
        r#"{{"pid": 1, "parent": 0, "name": "", "mappings": [], "x": {}}}"#,
        list("0", 2_000_000)
    );
    for json in [
        comparison(&list("{}", 5_000_000)),
        format!(r#"{{"version": 1, "runs": [], "notes": {}}}"#, list("\"\"", 4_000_000)),
        format!(r#"{{"version": 1, "kind": "inspection", "notes": [], "processes": [{process}]}}"#),
    ] {
        let Output { status, stderr, .. } = report_under_a_cap(json);
        let stderr = String::from_utf8(stderr).unwrap();
        assert!(status.code() == Some(1) && stderr.contains("too much to open"), "{stderr}");
    }
}

#[test]
fn a_list_within_the_limit_opens_under_the_same_cap() {
    let output = report_under_a_cap(comparison(&list("{}", 400_000)));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn a_long_profile_opens_under_the_same_cap() {
    let mut profile: serde_json::Value =
        serde_json::from_str(include_str!("../profiling/samples/profile-1.json")).unwrap();
    profile["stacks"] = "STACKS".into();
    let stack = r#"{"frames": [0, 1, 2], "cow": 1, "first_touch": 1, "file": 1}"#;
    let output =
        report_under_a_cap(profile.to_string().replace("\"STACKS\"", &list(stack, 300_000)));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
