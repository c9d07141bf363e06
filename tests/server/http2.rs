//! HTTP/2 clients that stop reading or cancel, which curl never does.

use nix::sys::signal::Signal::SIGTERM;

use crate::harness::{Client, Server, eventually};
use crate::trial;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;

fn encode(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&[0, 0, payload.len() as u8, kind, flags][..], &stream.to_be_bytes(), payload].concat()
}

fn send(client: &mut Client, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    client.send(encode(kind, flags, stream, payload)).unwrap();
}

/// A connection that has asked for `path` on stream 1.
fn get(server: &Server, path: &str) -> Client {
    let mut client = server.connect();
    client.send("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").unwrap();
    send(&mut client, SETTINGS, 0, 0, &[]);
    // From HPACK's static table: GET, http, and the name of the path.
    let fields = [&[0x82, 0x86, 0x04, path.len() as u8], path.as_bytes()].concat();
    send(&mut client, HEADERS, END_STREAM | END_HEADERS, 1, &fields);
    client
}

fn widen(client: &mut Client) {
    for stream in [0, 1] {
        send(client, WINDOW_UPDATE, 0, stream, &(8u32 << 20).to_be_bytes());
    }
}

/// The next frame's head and payload.
fn frame(client: &mut Client) -> (Vec<u8>, Vec<u8>) {
    let head = client.exactly(9).unwrap();
    let length = u32::from_be_bytes([0, head[0], head[1], head[2]]);
    (head, client.exactly(length as usize).unwrap())
}

fn body_length(client: &mut Client) -> usize {
    let mut total = 0;
    loop {
        let (head, payload) = frame(client);
        if head[3] == DATA {
            total += payload.len();
            if head[4] & END_STREAM != 0 {
                return total;
            }
        }
    }
}

#[test]
fn a_drain_waits_for_a_response_held_by_its_window_and_not_for_an_idle_client() {
    let flags = ["-w1", "--keep-alive=1h", "--write-timeout=1h", "--graceful-timeout=1h"];
    let mut server = trial::start(&flags);
    let mut held = get(&server, "/large");
    eventually("it has begun", || (server.of_workers("requests") == [1]).then_some(()));
    let mut idle = get(&server, "/");
    assert_eq!(body_length(&mut idle), 2);

    server.signal(SIGTERM);
    idle.rest().unwrap();
    widen(&mut held);
    assert_eq!(body_length(&mut held), 8 << 20);
    drop(held);
    assert!(server.wait().success());
}

#[test]
fn a_drain_waits_for_a_client_that_has_yet_to_read_what_was_sent() {
    let flags = ["-w1", "--keep-alive=1h", "--write-timeout=1h", "--graceful-timeout=1h"];
    let server = trial::start(&flags);
    let mut slow = get(&server, "/medium");
    widen(&mut slow);
    eventually("it has begun", || (server.of_workers("requests") == [1]).then_some(()));
    let mut idle = get(&server, "/");
    assert_eq!(body_length(&mut idle), 2);

    server.signal(SIGTERM);
    idle.rest().unwrap();
    assert_eq!(body_length(&mut slow), 80 << 10);
    send(&mut slow, PING, 0, 0, b"are you?");
    while frame(&mut slow).1 != b"are you?" {}
}

#[test]
fn a_window_that_stays_shut_meets_the_write_timeout() {
    let server = trial::start(&["-w1", "--keep-alive=1h", "--write-timeout=500ms"]);
    get(&server, "/large").rest().unwrap();
    assert_eq!(server.metric(r#"coldfork_refusals_total{reason="write_timeout"}"#), 1.0);
}

#[test]
fn a_client_may_cancel_as_many_requests_as_it_may_have_open_and_no_more() {
    let server = trial::start(&["-w1", "--keep-alive=1h", "--write-timeout=1h"]);
    let cancelling = |count| {
        // Its answer is held by the window until the others have been cancelled.
        let mut client = get(&server, "/medium");
        let streams = (3..).step_by(2).take(count).flat_map(|stream| {
            let request = encode(HEADERS, END_STREAM | END_HEADERS, stream, &[0x82, 0x86, 0x84]);
            [request, encode(RST_STREAM, 0, stream, &[0, 0, 0, 8])].concat()
        });
        client.send(Vec::from_iter(streams)).unwrap();
        client
    };
    let mut browser = cancelling(127);
    widen(&mut browser);
    assert_eq!(body_length(&mut browser), 80 << 10);

    let mut excessive = cancelling(200);
    let mut frames = std::iter::repeat_with(|| frame(&mut excessive));
    let (_, last_words) = frames.find(|(head, _)| head[3] == GOAWAY).unwrap();
    assert_eq!(last_words[7], 0xb, "ENHANCE_YOUR_CALM");
}
