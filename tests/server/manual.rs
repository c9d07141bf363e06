//! The help, and what is made from it.

use std::io::Write;
use std::process::{Command, Stdio};

use crate::harness::coldfork;

const COMMANDS: [&str; 7] = ["serve", "compare", "report", "inspect", "profile", "top", "doctor"];

fn printed(args: &[&str]) -> String {
    let output = coldfork().args(args).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn each_command_has_an_example_and_a_man_page() {
    let folder = tempfile::tempdir().unwrap();
    printed(&["man", folder.path().to_str().unwrap()]);
    for command in COMMANDS {
        assert!(
            printed(&[command, "--help"]).contains(&format!("  coldfork {command}")),
            "{command}"
        );
        assert!(folder.path().join(format!("coldfork-{command}.1")).is_file());
    }
    assert!(printed(&["man"]).contains(".TH coldfork 1"));
}

#[test]
fn bash_completes_a_flag() {
    let ask = "COMP_WORDS=(coldfork serve --grace) COMP_CWORD=2\n\
               _coldfork coldfork --grace serve; echo ${COMPREPLY[@]}";
    let mut bash =
        Command::new("bash").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let script = printed(&["completions", "bash"]) + ask;
    bash.stdin.take().unwrap().write_all(script.as_bytes()).unwrap();
    assert_eq!(bash.wait_with_output().unwrap().stdout, b"--graceful-timeout\n");
}

#[test]
fn the_manual_names_every_setting() {
    let docs = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/docs")).unwrap();
    let docs: String =
        docs.filter_map(|page| std::fs::read_to_string(page.ok()?.path()).ok()).collect();
    let settings = printed(&["serve", "--check-config"]);
    let keys = settings.lines().filter_map(|line| line.trim_start_matches("# ").split(' ').next());
    let missing = keys.filter(|key| *key != "app" && !docs.contains(&format!("--{key}")));
    assert_eq!(Vec::from_iter(missing), [""; 0]);
}
