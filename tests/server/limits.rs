//! Each limit gives its status, counts in the metrics, and leaves the worker serving.

use std::io::{self, ErrorKind, Read};
use std::net::Shutdown;

use crate::harness::{LISTEN, Server, eventually};
use crate::trial;

fn refusals(server: &Server, reason: &str) -> u64 {
    server.metric(&format!("coldfork_refusals_total{{reason=\"{reason}\"}}")) as u64
}

/// Sends the start of a request, and expects an answer and a close without sending the rest.
#[track_caller]
fn refused(server: &Server, start: impl AsRef<[u8]>, status: u16, reason: &str) {
    let (before, mut client) = (refusals(server, reason), server.connect());
    client.send(start).unwrap();
    assert_eq!(client.reply().unwrap().status, status);
    assert_eq!(client.rest().unwrap(), b"");
    // What hyper answers by itself is counted only once it has closed.
    let after = eventually(reason, || Some(refusals(server, reason)).filter(|&now| now > before));
    assert_eq!(after, before + 1);
}

fn get_with(headers: &str) -> String {
    format!("GET / HTTP/1.1\r\nhost: test\r\n{headers}\r\n")
}

fn post_with(headers: &str) -> String {
    format!("POST /length HTTP/1.1\r\nhost: test\r\n{headers}\r\n")
}

#[test]
fn what_is_not_http_gets_400() {
    let server = trial::start(&["-w", "1", "--header-timeout", "1h", "--body-timeout", "1h"]);
    for request in [
        "hello\r\n\r\n".into(),
        "\x16\x03\x01\x02\x00\x01".into(),
        "GET /a b HTTP/1.1\r\n\r\n".into(),
        "GET / HTTP/1.1\r\nno colon\r\n\r\n".into(),
        "GET / HTTP/1.1\r\n\r\n".into(),
        "GET records HTTP/1.1\r\nhost: test\r\n\r\n".into(),
        "CONNECT test:443 HTTP/1.1\r\nhost: test\r\n\r\n".into(),
        get_with("a: b\r\n folded\r\n"),
        get_with("name : value\r\n"),
        get_with("host: another\r\n"),
        post_with("content-length: -1\r\n"),
        post_with("content-length: 1\r\ncontent-length: 2\r\n"),
        post_with("transfer-encoding: gzip\r\n"),
        post_with("transfer-encoding: gzip, chunked\r\n"),
        post_with("transfer-encoding: gzip\r\ntransfer-encoding: chunked\r\n"),
        post_with("transfer-encoding: chunked\r\n") + "zz\r\n",
    ] {
        println!("{request:?}");
        refused(&server, request, 400, "malformed");
    }
    let mut client = server.connect();
    client.send("GET / HTTP/1.0\r\n\r\n").unwrap();
    assert_eq!(client.reply().unwrap().status, 200);
}

#[test]
fn sizes_are_taken_up_to_their_limits_and_refused_at_once_past_them() {
    let flags = ["-w1", "--max-body-size=1KiB", "--header-timeout=1h", "--body-timeout=1h"];
    let server = trial::start(&flags);
    let target = |length: usize| format!("/{}", "a".repeat(length - 1));
    assert_eq!(server.get(&target(8192)).status, 200);
    refused(&server, format!("GET {} HTTP/1.1\r\n\r\n", target(8193)), 414, "uri_size");
    refused(&server, format!("GET {}", target(100_000)), 414, "uri_size");

    let mut client = server.connect();
    client.send(get_with(&"a: b\r\n".repeat(99))).unwrap();
    client.send(get_with(&format!("a: {}\r\n", "b".repeat(32_000)))).unwrap();
    client.send(post_with("content-length: 1024\r\n") + &"x".repeat(1024)).unwrap();
    assert_eq!([(); 3].map(|()| client.reply().unwrap().text()), ["ok", "ok", "1024"]);

    refused(&server, get_with(&"a: b\r\n".repeat(100)), 431, "header_size");
    refused(&server, format!("GET / HTTP/1.1\r\na: {}", "b".repeat(33_000)), 431, "header_size");
    refused(&server, post_with("content-length: 1025\r\n"), 413, "body_size");
    let expecting = post_with("content-length: 1025\r\nexpect: 100-continue\r\n");
    refused(&server, expecting, 413, "body_size");
    let chunks = format!("200\r\n{}\r\n", "x".repeat(0x200)).repeat(3);
    refused(&server, post_with("transfer-encoding: chunked\r\n") + &chunks, 413, "body_size");
}

#[test]
fn endless_requests_take_no_memory() {
    let server = trial::start(&["-w", "1", "--max-body-size", "48MiB"]);
    let peak = || {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", server.of_workers("pid")[0]));
        let status = status.unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    };
    let (before, megabyte) = (peak(), "a".repeat(1 << 20));
    let chunked = post_with("transfer-encoding: chunked\r\n") + "4000000\r\n";
    for start in ["GET /", "GET / HTTP/1.1\r\na: ", &chunked] {
        let mut client = server.connect();
        // The server stops listening in the end.
        let _ = client.send(start).and_then(|()| (0..64).try_for_each(|_| client.send(&megabyte)));
    }
    eventually("all three are refused", || {
        (["uri_size", "header_size", "body_size"].map(|why| refusals(&server, why)) == [1; 3])
            .then_some(())
    });
    assert!(peak() - before < 16 << 10, "{before} KiB became {}", peak());
}

#[test]
fn a_client_that_stops_sending_gets_408() {
    let server = trial::start(&["-w1", "--header-timeout=500ms", "--body-timeout=100ms"]);
    refused(&server, "GET / HTTP/1.1\r\nhost:", 408, "header_timeout");
    refused(&server, post_with("content-length: 10\r\n") + "half", 408, "body_timeout");
    assert_eq!(server.connect().rest().unwrap(), b"");
    assert_eq!(refusals(&server, "header_timeout"), 2);
}

#[test]
fn a_head_that_trickles_in_does_not_put_its_timeout_off() {
    let server = trial::start(&["-w", "1", "--header-timeout", "300ms"]);
    let mut client = server.connect();
    client.send("GET / HTTP/1.1\r\na: ").unwrap();
    eventually("it times out", || {
        let _ = client.send("b");
        (refusals(&server, "header_timeout") == 1).then_some(())
    });
}

#[test]
fn an_idle_connection_is_closed_without_a_word() {
    let server = trial::start(&["-w", "1", "--keep-alive", "100ms"]);
    let mut client = server.connect();
    assert!(!client.get("/").unwrap().closes());
    assert_eq!(client.rest().unwrap(), b"");
    assert_eq!(refusals(&server, "keep_alive"), 1);
    assert!(trial::start(&["-w", "1", "--keep-alive", "0"]).get("/").closes());
}

#[test]
fn a_client_that_stops_reading_is_dropped() {
    let server = trial::start(&["-w", "1", "--write-timeout", "200ms"]);
    let mut clients = [server.connect(), server.connect()];
    clients[0].send_get("/endless").unwrap();
    clients[1].socket().set_recv_buffer_size(4096).unwrap();
    clients[1].send_get("/large").unwrap();
    eventually("both time out", || (refusals(&server, "write_timeout") == 2).then_some(()));
    eventually("both are closed", || (server.of_workers("connections") == [0]).then_some(()));
}

#[test]
fn a_client_that_keeps_up_may_read_for_longer_than_the_write_timeout() {
    let server = trial::start(&["-w", "1", "--write-timeout", "1s"]);
    let mut client = server.connect();
    client.send_get("/laboured").unwrap();
    let wanted = 1000 * (16 << 10);
    assert_eq!(io::copy(&mut client.socket().take(wanted), &mut io::sink()).unwrap(), wanted);
}

#[test]
fn only_when_every_worker_is_full_does_a_connection_get_503() {
    let server = trial::start(&["-w", "1", "--max-connections", "3", "--keep-alive", "100s"]);
    let mut open = [(); 3].map(|()| server.connect());
    open.iter_mut().for_each(|client| assert_eq!(client.get("/").unwrap().status, 200));
    refused(&server, get_with(""), 503, "connections");
    drop(open);
    eventually("there is room", || (server.get("/").status == 200).then_some(()));
}

#[test]
fn a_worker_with_no_descriptor_left_waits_for_one() {
    let launcher = ["sh", "-c", r#"ulimit -n 80 && exec "$@""#, "sh"];
    let flags = [&LISTEN[..], &["-w1", "--header-timeout=1h"]].concat();
    let server = Server::spawn(&mut trial::launched_by(&launcher, &flags)).ready();
    let worker = server.of_workers("pid");
    let silent: Vec<_> = (0..100).map(|_| server.connect()).collect();
    let mut waiting = server.connect();
    waiting.send_get("/").unwrap();
    server.wait_for("cannot accept");

    // A worker that spun would make thousands of tries between two looks.
    let began = std::time::Instant::now();
    let first = refusals(&server, "descriptors");
    let tries = eventually("it has tried again", || {
        Some(refusals(&server, "descriptors") - first).filter(|&tries| tries >= 3)
    });
    assert!(u128::from(tries) <= 2 + began.elapsed().as_millis() / 50, "{tries} tries");

    drop(silent);
    assert_eq!(waiting.reply().unwrap().status, 200);
    assert_eq!(server.of_workers("pid"), worker);
}

#[test]
fn a_panic_gives_500_and_leaves_the_heap_sound() {
    let server = trial::start(&["-w", "1"]);
    let mut client = server.connect();
    for round in 1..=3 {
        assert_eq!(client.get("/panic").unwrap().status, 500);
        assert_eq!(client.get("/panics").unwrap().text(), format!("{round} kept, 1 collected"));
    }
    assert!(server.wait_for("panicked at")["message"].to_string().contains("asked to"));
    assert_eq!(server.metric("coldfork_panics_total"), 3.0);
}

#[test]
fn a_body_that_the_app_ignores_is_not_taken_for_the_next_request() {
    let server = trial::start(&["-w", "1"]);
    let (mut client, body) = (server.connect(), "GET /exit HTTP/1.1\r\nhost: a\r\n\r\n");
    client
        .send(format!("POST / HTTP/1.1\r\nhost: a\r\ncontent-length: {}\r\n\r\n{body}", body.len()))
        .unwrap();
    client.send_get("/forks").unwrap();
    client.socket().shutdown(Shutdown::Write).unwrap();
    assert_eq!([(); 2].map(|()| client.reply().unwrap().text()), ["ok", "1"]);
    assert_eq!(client.reply().unwrap_err().kind(), ErrorKind::UnexpectedEof);
}

#[test]
fn mangled_requests_never_hurt_the_worker() {
    let server = trial::start(&["-w", "1", "--max-uri-size", "64", "--max-header-size", "256"]);
    let worker = server.of_workers("pid");
    let seeds = [
        get_with("connection: close\r\n"),
        post_with("content-length: 4\r\nexpect: 100-continue\r\n") + "body",
        post_with("transfer-encoding: chunked\r\n") + "4;a=b\r\nbody\r\n0\r\nt: v\r\n\r\n",
        "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0".into(),
    ];
    let mut rng = fastrand::Rng::with_seed(3);
    for _ in 0..1500 {
        let mut bytes = rng.choice(&seeds).unwrap().repeat(rng.usize(1..3)).into_bytes();
        for _ in 0..rng.usize(..4) {
            let at = rng.usize(..bytes.len());
            let (cut, filler) = (rng.usize(..4).min(bytes.len() - at - 1), rng.u8(..));
            bytes.splice(at..at + cut, vec![filler; [0, 1, 1, 300][rng.usize(..4)]]);
        }
        let mut client = server.connect();
        let _ = client.send(&bytes).and_then(|()| client.socket().shutdown(Shutdown::Write));
        let end = client.rest().map_err(|error| error.kind());
        assert_ne!(end, Err(ErrorKind::WouldBlock), "{}", bytes.escape_ascii());
    }
    assert_eq!(server.of_workers("pid"), worker);
    assert!(server.logged("panicked").is_empty());
    eventually("none is left open", || (server.of_workers("connections") == [0]).then_some(()));
}

#[test]
fn the_supervisor_keeps_descriptors_for_its_own_work() {
    let flags = [&LISTEN[..], &["-w40"]].concat();
    // The tally of faults takes one for each CPU and generation.
    let cpus = nix::unistd::sysconf(nix::unistd::SysconfVar::_NPROCESSORS_ONLN).unwrap().unwrap();
    let limit = format!("--nofile={}", 100 + 4 * cpus);
    let server = Server::spawn(&mut trial::launched_by(&["prlimit", &limit], &flags)).ready();
    server.signal(nix::sys::signal::Signal::SIGHUP);
    assert_eq!(server.wait_for("ready")["generation"], 2);
    assert!(server.of_workers("page_faults").len() >= 40);
}
