//! The log and the access log.

use std::fs;
use std::io::{self, PipeReader, Write};
use std::path::Path;
use std::process::Command;

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::Signal::{SIGINT, SIGTERM, SIGUSR1};
use serde_json::Value;

use crate::harness::{Client, Server, eventually};
use crate::traffic::Traffic;
use crate::trial;

fn containing(path: &Path, text: &str) -> String {
    eventually(text, || fs::read_to_string(path).ok().filter(|log| log.contains(text)))
}

#[test]
fn long_lines_from_many_workers_stay_whole() {
    let mut server = trial::start(&["-w", "4"]);
    let traffic = Traffic::start(&server, "/log");
    traffic.flow(300);
    let sent = traffic.stop();
    server.signal(SIGTERM);
    server.wait();
    assert!(server.logged("").iter().all(|line| line["raw"].is_null()));
    let lines = server.logged("long");
    assert_eq!(lines.len() as u64, sent);
    assert!(lines.iter().all(|line| line["text"].as_str().unwrap().len() == 12_000));
    assert!(lines.iter().any(|line| line["worker"] != lines[0]["worker"]));
}

#[test]
fn text_logs_keep_foreign_text_harmless_and_are_reopened_on_usr1() {
    let folder = tempfile::tempdir().unwrap();
    let [log, access, socket, rotated] =
        ["log", "access", "socket", "rotated"].map(|name| folder.path().join(name));
    let address = format!("unix:{}", socket.display());
    let (main, requests) = (log.to_str().unwrap(), access.to_str().unwrap());
    let flags = ["-w1", "-b", &address, "--log-file", main, "--access-logfile", requests];
    let server = Server::spawn(&mut trial::launched_by(&[], &flags));
    containing(&log, "ready generation=1 workers=1");

    let mut client = Client::connect(&address).unwrap();
    client
        .send(b"GET /log?q=%22 HTTP/1.1\r\nhost: a\r\nuser-agent: a\" \"b\t\xff\r\n\r\n")
        .unwrap();
    client.reply().unwrap();
    // A reader can see a write of several pages half done, so wait for the end of it.
    let text = containing(&log, "\n  ERROR forged \\u{1b}[0m\n");
    assert!(text.contains("long worker=0 generation=1"), "{text}");
    let line = containing(&access, "\n");
    assert!(line.ends_with("] \"GET /log?q=%22 HTTP/1.1\" 200 0 \"-\" \"a\\\" \\\"b\\t\\xff\"\n"));

    fs::rename(&access, &rotated).unwrap();
    fs::remove_file(&log).unwrap();
    server.signal(SIGUSR1);
    containing(&log, "logs reopened");
    Client::connect(&address).unwrap().get("/after").unwrap();
    containing(&access, "GET /after");
    assert_eq!(fs::read_to_string(&rotated).unwrap(), line);
}

#[test]
fn the_access_log_has_every_request_by_the_time_the_server_exits() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().to_str().unwrap();
    let mut server = trial::start(&["-w", "3", "--max-requests", "400", "--access-logfile", path]);
    let traffic = Traffic::start(&server, "/a?b");
    traffic.flow(3000);
    let sent = traffic.stop();
    server.signal(SIGTERM);
    server.wait();
    let log = fs::read_to_string(path).unwrap();
    assert_eq!(log.lines().count() as u64, sent);
    for line in log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        assert!(line["target"] == "/a?b" && line["status"] == 200 && line["bytes"] == 2, "{line}");
        assert_eq!(line["remote"], "127.0.0.1");
    }
}

#[test]
fn the_log_file_says_why_the_first_load_failed() {
    let (plan, log) = (trial::Plan::new("fail"), tempfile::NamedTempFile::new().unwrap());
    let mut command = plan.command(&["--log-file", log.path().to_str().unwrap()]);
    assert_eq!(Server::spawn(&mut command).wait().code(), Some(1));
    assert!(fs::read_to_string(log).unwrap().contains("the plan was to fail"));
}

/// A server whose one worker waits for a log that nobody reads, and the pipe that they do not read.
fn blocked(graceful_timeout: &str) -> (Server, PipeReader) {
    let (unread, writer) = io::pipe().unwrap();
    let flags =
        ["-w1", "--timeout=0", "--access-logfile=-", "--graceful-timeout", graceful_timeout];
    let server = Server::spawn(trial::command(&flags).stdout(writer)).ready();
    let mut client = server.connect();
    // They take far more than the pipe and the channel hold.
    let requests =
        "GET /log HTTP/1.1\r\nhost: a\r\nreferer: ".to_owned() + &"x".repeat(500) + "\r\n\r\n";
    fcntl(&unread, FcntlArg::F_SETPIPE_SZ(1)).unwrap();
    std::thread::spawn(move || client.send(requests.repeat(150)).and_then(|()| client.rest()));
    eventually("it is not ready", || (server.get_admin("/ready").status == 503).then_some(()));
    assert!(server.get_admin("/ready").text().contains("a log is blocked"));
    (server, unread)
}

#[test]
fn a_blocked_log_does_not_keep_the_server_from_stopping() {
    for (graceful_timeout, signals) in [("100ms", &[SIGTERM][..]), ("1h", &[SIGTERM, SIGINT])] {
        let (mut server, _unread) = blocked(graceful_timeout);
        signals.iter().for_each(|&signal| server.signal(signal));
        assert!(server.wait().success());
    }
}

#[test]
fn a_log_that_is_read_again_has_lost_nothing() {
    let (mut server, mut unread) = blocked("1h");
    server.signal(SIGUSR1);
    std::thread::spawn(move || io::copy(&mut unread, &mut io::sink()));
    server.wait_for("logs reopened");
    eventually("it is ready", || (server.get_admin("/ready").status == 200).then_some(()));
    assert_eq!(server.metric("coldfork_log_lines_lost_total"), 0.0);
    server.signal(SIGTERM);
    assert!(server.wait().success() && server.logged("stopped").len() == 1);
}

#[test]
fn a_named_pipe_that_has_lost_its_reader_is_not_waited_for() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pipe");
    nix::unistd::mkfifo(&path, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let reader = fs::File::options().read(true).write(true).open(&path).unwrap();
    let server = trial::start(&["-w1", "--access-logfile", path.to_str().unwrap()]);
    drop(reader);
    eventually("no other test's child holds the pipe", || {
        server.get("/");
        server.logged("cannot write the access log").pop()
    });
    server.signal(SIGUSR1);
    server.wait_for("cannot reopen the logs");
}

#[test]
fn lines_that_find_no_room_are_counted_and_a_cut_one_is_ended() {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    writeln!(file, "earlier").unwrap();
    let flags = ["-w1", "--access-logfile", file.path().to_str().unwrap()];
    let server = trial::start(&flags);
    let allow = |bytes: &str| {
        let limit = [format!("--pid={}", server.pid()), format!("--fsize={bytes}:")];
        assert!(Command::new("prlimit").args(limit).status().unwrap().success());
    };
    allow("20");
    (0..5).for_each(|_| drop(server.get("/lost")));
    assert!(server.wait_for("cannot write the access log")["error"].is_string());
    let lost = || server.metric("coldfork_log_lines_lost_total");
    eventually("all are counted", || (lost() == 5.0).then_some(()));

    allow("unlimited");
    server.get("/after");
    assert_eq!(server.wait_for("the access log has a gap")["lost_lines"], 5);
    let text = fs::read_to_string(&file).unwrap();
    let [_, cut, after] = Vec::from_iter(text.lines())[..] else { panic!("{text}") };
    assert_eq!(cut.len(), 12);
    assert_eq!(serde_json::from_str::<Value>(after).unwrap()["target"], "/after");
    assert_eq!(server.logged("cannot write").len(), 1);
}
