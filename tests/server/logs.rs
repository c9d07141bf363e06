//! The log and the access log.

use std::fs;
use std::path::Path;

use nix::sys::signal::Signal::{SIGTERM, SIGUSR1};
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
