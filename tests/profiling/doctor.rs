//! `coldfork doctor`, and what remains where perf events are denied.

use crate::stage::{Stage, fail, succeed};

#[test]
fn a_machine_that_can_sample_is_told_so() {
    let Some(stage) = Stage::with_perf() else { return };
    let text = succeed(&mut stage.coldfork(&["doctor"]));
    let verdict = |subject| text.lines().find(|line| line.contains(subject)).unwrap();
    assert!(!verdict("fault sampling").starts_with("missing"), "{text}");
    assert!(!verdict("page tables").starts_with("missing"), "{text}");
}

#[test]
fn the_root_of_a_user_namespace_is_held_to_its_limit() {
    let Some(stage) = Stage::with_perf() else { return };
    if !stage.command("unshare").args(["-Ur", "true"]).status().is_ok_and(|it| it.success()) {
        return crate::harness::skip("user namespaces are denied");
    }
    let mut command = stage.command("unshare");
    let text = succeed(command.args(["-Ur", env!("CARGO_BIN_EXE_coldfork"), "doctor"]));
    assert!(text.contains("may be locked for each CPU"), "{text}");
}

#[test]
fn in_a_sandbox_each_command_names_the_fix_or_works_without() {
    let stage = Stage::new();
    let sandboxed = |args: &[&str]| {
        let mut command = stage.command(stage.path("pages"));
        command.args(["deny-perf", env!("CARGO_BIN_EXE_coldfork")]).args(args);
        command
    };
    let text = succeed(&mut sandboxed(&["doctor"]));
    assert!(text.starts_with("missing  fault sampling") && text.contains("help: allow"), "{text}");

    let (status, stderr) = fail(&mut sandboxed(&["profile", "--", "touch", "ran"]));
    assert!(status == 1 && stderr.contains("perf events are denied\n  help: allow"), "{stderr}");
    assert!(!stage.path("ran").exists());

    let mut subject = stage.start(&["huge"]);
    let text = succeed(&mut sandboxed(&["inspect", &subject.ready().to_string()]));
    assert!(text.contains("Cause: none."), "{text}");
}
