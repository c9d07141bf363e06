//! `coldfork compare` on real servers, and `coldfork report` on what it saves.

#[path = "../harness/mod.rs"]
mod harness;

mod failures;
mod limits;
mod modes;
mod report;

use std::process::{Command, Output};

use serde_json::Value;

fn compare(flags: &str) -> Command {
    let mut command = harness::coldfork();
    command.arg("compare").args(flags.split_whitespace());
    command
}

/// What a command that must succeed prints.
#[track_caller]
fn printed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{status}: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

/// The error of a command that must fail, without a panic.
#[track_caller]
fn refusal(command: &mut Command) -> String {
    let Output { status, stderr, .. } = command.output().unwrap();
    let error = String::from_utf8(stderr).unwrap();
    assert!(matches!(status.code(), Some(1 | 2)), "{status}: {error}");
    assert!(error.starts_with("error: "), "{error}");
    error
}

#[track_caller]
fn saved(flags: &str) -> Value {
    serde_json::from_str(&printed(compare(flags).args(["--json", "-"]))).unwrap()
}

/// `text` on one line, so that a test need not know where it wraps.
fn unwrapped(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}
