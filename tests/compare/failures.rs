//! Bad flags, and comparisons that are cut short.

use std::collections::HashSet;
use std::process::{Child, Stdio};

use coldfork_probe::descendants;
use nix::sys::signal::Signal;

use crate::harness::{eventually, is_running, signal};
use crate::{compare, refusal, unwrapped};

#[test]
fn bad_flags_name_their_cause() {
    for (flags, cause) in [
        ("--hot 0%", "above 0%"),
        ("--modes frozen,thawed", "thawed"),
        ("--requests 0", "--requests"),
        ("--records 0", "--records"),
        ("--path /login/", "--path is for a Python app"),
        ("--gc semispace --threshold 1,2,3", "--threshold"),
        ("--data /no/such/file", "/no/such/file"),
        ("--data /dev/null", "not a plain file"),
        ("--json /no/such/folder/run.json", "cannot write --json"),
        ("--json - --csv -", "both go to stdout"),
        ("mysite.wsgi:application", "pip install"),
    ] {
        let error = refusal(&mut compare(flags));
        assert!(error.contains(cause), "{flags}: {error}");
    }
}

#[test]
fn a_failed_start_changes_no_file() {
    let folder = tempfile::tempdir().unwrap();
    let file = |name| folder.path().join(name);
    std::fs::write(file("data"), "{\"id\": 1}\n{\"name\": 2}\n").unwrap();
    std::fs::write(file("old.json"), "earlier results").unwrap();
    let error = |flags| refusal(compare(flags).current_dir(&folder));
    assert!(error("--data data --json old.json --html new.html").contains("line 2"));
    assert!(error("--data data --csv ./data").contains("that is the input"));
    assert!(error("--json same --html ./same").contains("the same file"));
    assert_eq!(std::fs::read_to_string(file("old.json")).unwrap(), "earlier results");
    assert_eq!(folder.path().read_dir().unwrap().count(), 2);
}

#[test]
fn a_server_that_cannot_load_gives_its_own_reason() {
    let error = refusal(&mut compare("--records 20000 --heap-limit 1MiB"));
    assert!(error.contains("cannot measure disabled") && error.contains("limit"), "{error}");
}

/// A comparison that will not end by itself, and its supervisor, master and worker.
fn under_way() -> (Child, Vec<u32>) {
    let mut command = compare("--records 500 --modes immortal -w 1 --requests 1000000000");
    let child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let tree = eventually("the load begins", || {
        let mut tree = descendants(child.id()).ok()?;
        tree.retain(|&pid| pid != child.id());
        let sockets = std::fs::read_dir(format!("/proc/{}/fd", child.id())).ok()?.flatten();
        let sockets = sockets.filter_map(|fd| fd.path().read_link().ok());
        let sockets = sockets.filter(|link| link.to_string_lossy().starts_with("socket:"));
        (tree.len() == 3 && sockets.count() >= 4).then_some(tree)
    });
    (child, tree)
}

#[test]
fn no_server_outlives_the_comparison() {
    for (sent, status) in [(Signal::SIGINT, Some(130)), (Signal::SIGKILL, None)] {
        let (mut child, tree) = under_way();
        signal(child.id(), sent);
        assert_eq!(child.wait().unwrap().code(), status);
        eventually("the server is gone", || (!tree.iter().any(|&p| is_running(p))).then_some(()));
    }
}

#[test]
fn a_comparison_that_is_cut_short_keeps_its_runs_and_says_so() {
    let mut command = compare("--records 100 -w 1 --requests 10 --repeat 1000");
    let child = command.stdout(Stdio::piped()).spawn().unwrap();
    // One server has three processes.
    let mut seen = HashSet::from([child.id()]);
    eventually("a second server starts", || {
        seen.extend(descendants(child.id()).ok()?);
        (seen.len() > 4).then_some(())
    });
    signal(child.id(), Signal::SIGINT);
    let output = child.wait_with_output().unwrap();
    let text = unwrapped(&String::from_utf8_lossy(&output.stdout));
    assert_eq!(output.status.code(), Some(130));
    assert!(text.contains("Private memory") && text.contains("was cut short"), "{text}");
}

#[test]
fn a_worker_that_dies_fails_the_run() {
    let (child, tree) = under_way();
    signal(tree[2], Signal::SIGKILL);
    let output = child.wait_with_output().unwrap();
    let error = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1));
    assert!(error.contains("a worker ended during the run"), "{error}");
}
