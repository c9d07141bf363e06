//! `coldfork top`.

use std::process::Command;

use crate::harness::{Server, coldfork, eventually, has_tool};
use crate::trial;

#[test]
fn the_mode_shows_wherever_there_is_one() {
    let server = Server::start(&["-w1", "--records=100", "--mode=frozen"]);
    let output = coldfork().args(["top", &server.admin]).output().unwrap();
    assert!(String::from_utf8(output.stdout).unwrap().contains(", in frozen mode, is ready"));
    let stats = server.stats();
    assert_eq!([&stats["mode"], &stats["masters"][0]["mode"]], ["frozen"; 2]);
    assert_eq!(server.metric("coldfork_mode{mode=\"frozen\"}"), 1.0);
    assert!(trial::start(&["-w1"]).stats()["mode"].is_null());
}

#[test]
fn into_a_pipe_it_prints_one_frame() {
    let server = trial::start(&["-w", "2"]);
    (0..3).for_each(|_| drop(server.get("/")));
    let output = coldfork().arg("top").env("COLDFORK_ADMIN", &server.admin).output().unwrap();
    let frame = String::from_utf8(output.stdout).unwrap();
    assert!(frame.contains("is ready") && frame.contains(" 3 requests"), "{frame}");
    assert!(server.of_workers("pid").iter().all(|pid| frame.contains(&format!(" {pid}  "))));
    assert!(!frame.contains('\x1b'));
}

#[test]
fn a_wrong_address_is_explained() {
    let server = trial::start(&["-w", "1"]);
    let folder = tempfile::tempdir().unwrap();
    let absent = format!("unix:{}/admin.sock", folder.path().display());
    for (args, help) in [
        (&[][..], "start the server with --admin"),
        (&[&server.address], "not of --bind"),
        (&[&absent], "does a server run"),
    ] {
        let output = coldfork().arg("top").args(args).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(1) && error.contains(help), "{error}");
    }
}

/// A terminal with a tmux server of its own.
struct Terminal(tempfile::TempDir);

impl Terminal {
    fn tmux(&self, args: &[&str]) -> String {
        let mut tmux = Command::new("tmux");
        tmux.args(["-u", "-f", "/dev/null", "-S"]).arg(self.0.path().join("tmux")).args(args);
        String::from_utf8(tmux.output().unwrap().stdout).unwrap()
    }

    #[track_caller]
    fn showing(&self, text: &str) -> String {
        eventually(text, || Some(self.tmux(&["capture-pane", "-p"])).filter(|it| it.contains(text)))
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.tmux(&["kill-server"]);
    }
}

#[test]
fn in_a_terminal_it_follows_the_server_and_gives_the_screen_back() {
    if !has_tool("tmux") {
        return;
    }
    let (server, terminal) = (trial::start(&["-w", "2"]), Terminal(tempfile::tempdir().unwrap()));
    let script = r#"echo before; "$0" top -n 100ms "$1"; echo "left with $?"; read _"#;
    let top = ["sh", "-c", script, env!("CARGO_BIN_EXE_coldfork"), &server.admin];
    terminal.tmux(&[&["new-session", "-d", "-x", "80", "-y", "24"], &top[..]].concat());

    let screen = terminal.showing("GCS");
    assert!(["SHARED", "PRIVATE", "COPIED", "FAULTS"].iter().all(|title| screen.contains(title)));
    server.get("/");
    terminal.showing(" 1 requests");
    drop(server);
    terminal.showing("does not answer");
    terminal.tmux(&["send-keys", "q"]);
    assert_eq!(terminal.showing("left with").trim_end(), "before\nleft with 0");
}
