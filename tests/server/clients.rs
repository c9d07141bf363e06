//! Many clients at once, and clients that others wrote.

use std::process::Command;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal::SIGTERM;

use crate::harness::{LISTEN, Server, eventually, has_tool};
use crate::trial;

#[test]
fn a_thousand_silent_or_slow_clients_hold_no_one_up() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most.min(65_536), most).unwrap();
    // None of them ever times out, so whatever had to wait for one would wait for ever.
    let flags = ["-w2", "--header-timeout=1h", "--body-timeout=1h", "--write-timeout=1h"];
    let server = trial::start(&flags);
    let starts =
        ["", "GET / HT", "POST /length HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\nsome"];
    let slow = |index: usize| {
        let mut client = server.connect();
        let start =
            if index < 10 { "GET /endless HTTP/1.1\r\nhost: a\r\n\r\n" } else { starts[index % 3] };
        client.send(start).map(|()| client).unwrap()
    };
    let _slow: Vec<_> = (0..1000).map(slow).collect();
    for _ in 0..50 {
        assert_eq!(server.get("/").status, 200);
    }
    assert!(server.of_workers("connections").iter().sum::<u64>() >= 1000);
}

#[test]
fn connections_spread_evenly_whether_they_come_together_or_in_turn() {
    // A worker whose CPU is taken by other programs is rightly passed over. On one, all fare alike.
    let cpu = nix::sched::sched_getcpu().unwrap().to_string();
    let flags = [&LISTEN[..], &["-w4", "--keep-alive=100s", "--header-timeout=100s"]].concat();
    for in_turn in [false, true] {
        let server =
            Server::spawn(&mut trial::launched_by(&["taskset", "-c", &cpu], &flags)).ready();
        let connect = |_| {
            let mut client = server.connect();
            assert!(!in_turn || client.get("/").is_ok());
            client
        };
        let mut clients: Vec<_> = (0..64).map(connect).collect();
        clients.iter_mut().for_each(|client| assert!(client.get("/").is_ok()));
        let mut held = server.of_workers("connections");
        held.sort();
        assert!(held.iter().sum::<u64>() == 64 && held[3] <= 2 * held[0], "{held:?}");
    }
}

#[test]
fn a_stuck_worker_is_left_out() {
    let server = trial::start(&["-w", "2", "--timeout", "0", "--keep-alive", "100s"]);
    let mut stuck = server.connect();
    stuck.send_get("/hang").unwrap();
    server.wait_for("hanging");
    let mut clients: Vec<_> = (0..50).map(|_| server.connect()).collect();
    clients.iter_mut().for_each(|client| assert_eq!(client.get("/").unwrap().status, 200));
}

fn curl(server: &Server, flags: &[&str], target: &str) -> Command {
    let mut command = Command::new("curl");
    command.args(["-q", "-sS", "--noproxy", "*", "-w", " %{http_code} %{http_version}"]);
    command.args(flags).arg(format!("http://{}{target}", server.address));
    command
}

fn answer(mut command: Command) -> String {
    let output = command.output().unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

#[test]
fn curl_in_each_version_of_http() {
    if !has_tool("curl") {
        return;
    }
    let server = trial::start(&["-w", "1", "--max-body-size", "4MiB"]);
    let [fits, too_large] = [3 << 20, 5 << 20].map(|size| {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(size).map(|()| file).unwrap()
    });
    // `--http2` asks for an upgrade, which RFC 9113 has withdrawn.
    for (flag, version) in [
        ("--http1.0", "1"),
        ("--http1.1", "1.1"),
        ("--http2", "1.1"),
        ("--http2-prior-knowledge", "2"),
    ] {
        assert_eq!(answer(curl(&server, &[flag], "/")), format!("ok 200 {version}"));
        let large = answer(curl(&server, &[flag], "/large"));
        assert_eq!(large.split_at(8 << 20).1, format!(" 200 {version}"));
        let upload = |file: &tempfile::NamedTempFile| {
            answer(curl(&server, &[flag, "-T", file.path().to_str().unwrap()], "/length"))
        };
        assert_eq!(upload(&fits), format!("{} 200 {version}", 3 << 20));
        let refusal = upload(&too_large);
        assert!(refusal.contains(" 413 "), "{flag}: {refusal}");
        if flag != "--http1.0" {
            let mut unannounced = curl(&server, &[flag, "-T", "-"], "/length");
            unannounced.stdin(too_large.reopen().unwrap());
            let refusal = answer(unannounced);
            assert!(refusal.contains(" 413 "), "{flag}: {refusal}");
        }
        let refusal = answer(curl(&server, &[flag], &"/a".repeat(5000)));
        assert!(refusal.contains(" 414 "), "{flag}: {refusal}");
    }
}

#[test]
fn a_drain_finishes_an_http2_request_that_is_under_way() {
    if !has_tool("curl") {
        return;
    }
    let mut server = trial::start(&["-w", "1"]);
    let mut upload = curl(&server, &["--http2-prior-knowledge", "-T", "-"], "/length");
    let piped = std::process::Stdio::piped;
    let mut upload = upload.stdin(piped()).stdout(piped()).spawn().unwrap();
    let mut body = upload.stdin.take().unwrap();
    std::io::Write::write_all(&mut body, &[0; 100_000]).unwrap();
    eventually("it has begun", || (server.of_workers("requests") == [1]).then_some(()));
    server.signal(SIGTERM);
    eventually("it drains", || (server.stats()["workers"][0]["state"] == "draining").then_some(()));
    drop(body);
    assert_eq!(upload.wait_with_output().unwrap().stdout, b"100000 200 2");
    assert!(server.wait().success());
}
