//! What an `App` sees of its connections, with a worker on a thread of the test's.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::thread::JoinHandle;
use std::time::Duration;

use coldfork_worker::http::StatusCode;
use coldfork_worker::scoreboard::{Scoreboard, Slot};
use coldfork_worker::{
    App, Body, Limits, Peer, RawTarget, Request, Response, Tls, TlsFiles, Upgraded, Worker,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

#[derive(Default)]
struct Echo {
    drains: std::cell::Cell<u32>,
}

impl App for Echo {
    async fn handle(&self, request: Request, peer: &Peer) -> Response {
        if request.uri() == "/upgrade" {
            let mut response = Response::new(Body::upgrade(echo_until_drain));
            *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
            return response;
        }
        // An app's own tasks are tokio's, and must get their turn among the worker's.
        tokio::task::spawn_local(tokio::time::sleep(Duration::from_millis(1))).await.unwrap();
        let raw = request.extensions().get().map(RawTarget::as_bytes).unwrap_or_default();
        let (scheme, target) = (peer.scheme.as_str(), request.uri().path_and_query().unwrap());
        let seen = format!("{scheme} {:?} {target} {}", request.version(), raw.escape_ascii());
        Response::new(seen.into())
    }

    fn drain_began(&self) {
        self.drains.update(|count| count + 1);
    }
}

async fn echo_until_drain(mut connection: Upgraded) {
    let mut word = [0; 7];
    connection.read_exact(&mut word).await.unwrap();
    connection.write_all(&word).await.unwrap();
    connection.drain_began().await;
    connection.write_all(b"goodbye").await.unwrap();
    connection.close().await;
}

struct Running {
    address: SocketAddr,
    /// To drop it drains the worker.
    drain: UnixStream,
    slot: &'static Slot,
    thread: JoinHandle<Echo>,
}

fn start(tls: Option<Tls>) -> Running {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let (drain, drained) = UnixStream::pair().unwrap();
    let (scoreboard, _) = Scoreboard::create().unwrap();
    let worker = Worker {
        listeners: vec![listener.into()],
        tls,
        limits: Limits::default(),
        http: Default::default(),
        scoreboard,
        slot: 0,
        request_quota: None,
        is_on_demand: false,
        access_log: None,
        drain: Some(drained.into()),
        quit: None,
        notify: Box::new(drop),
    };
    Running {
        address,
        drain,
        slot: scoreboard.slot(0),
        thread: std::thread::spawn(|| worker.serve(Echo::default()).unwrap()),
    }
}

fn send(worker: &Running, request: &str) -> TcpStream {
    let mut client = TcpStream::connect(worker.address).unwrap();
    client.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    client.write_all(request.as_bytes()).unwrap();
    client
}

fn read_until(client: &mut TcpStream, end: &str) -> String {
    let (mut text, mut byte) = (String::new(), [0]);
    while !text.ends_with(end) {
        client.read_exact(&mut byte).unwrap();
        text.push(byte[0].into());
    }
    text
}

#[test]
fn an_upgraded_connection_keeps_its_early_bytes_and_learns_of_a_drain() {
    let worker = start(None);
    let head = "GET /upgrade HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: echo\r\n\r\n";
    // It looks like the start of a request whose target must be escaped.
    let mut client = send(&worker, &format!("{head}GET /<>"));
    assert!(read_until(&mut client, "\r\n\r\n").starts_with("HTTP/1.1 101"));
    assert_eq!(read_until(&mut client, ">"), "GET /<>");

    drop(worker.drain);
    assert_eq!(std::io::read_to_string(client).unwrap(), "goodbye");
    assert_eq!(worker.thread.join().unwrap().drains.get(), 1);
}

#[test]
fn a_worker_that_lingers_tells_no_one_until_it_is_told_again() {
    let ends: [fn(&mut Running); 2] =
        [|it| it.slot.let_linger(false), |it| it.drain.write_all(b"x").unwrap()];
    for end_lingering in ends {
        let mut worker = start(None);
        let head = "GET /upgrade HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: a\r\n\r\n";
        let mut client = send(&worker, head);
        read_until(&mut client, "\r\n\r\n");
        worker.slot.let_linger(true);
        worker.drain.write_all(b"x").unwrap();
        client.write_all(b"patient").unwrap();
        assert_eq!(read_until(&mut client, "ent"), "patient");
        client.set_read_timeout(Some(Duration::from_millis(300))).unwrap();
        assert!(client.read(&mut [0]).is_err() && worker.slot.is_occupied());

        end_lingering(&mut worker);
        client.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        assert_eq!(std::io::read_to_string(client).unwrap(), "goodbye");
        assert_eq!(worker.thread.join().unwrap().drains.get(), 1);
        assert!(!worker.slot.is_occupied());
    }
}

#[test]
fn a_worker_that_lingers_to_the_end_never_tells_its_app() {
    let mut worker = start(None);
    worker.slot.let_linger(true);
    worker.drain.write_all(b"x").unwrap();
    assert_eq!(worker.thread.join().unwrap().drains.get(), 0);
}

#[test]
fn only_a_request_that_asks_can_be_upgraded() {
    let worker = start(None);
    let mut client = send(&worker, "GET /upgrade HTTP/1.1\r\nhost: a\r\n\r\n");
    assert!(read_until(&mut client, "\r\n").starts_with("HTTP/1.1 500"));
}

#[test]
fn an_app_has_a_target_both_escaped_and_as_it_was_sent() {
    let worker = start(None);
    let answer = std::io::read_to_string(send(&worker, "GET /?q=<b> HTTP/1.0\r\n\r\n")).unwrap();
    assert!(answer.ends_with("http HTTP/1.0 /?q=%3Cb%3E /?q=<b>"), "{answer}");
}

#[test]
fn an_app_learns_that_its_connection_is_encrypted() {
    let pem = tempfile::NamedTempFile::new().unwrap();
    let run = |words: &str| {
        let mut words = words.split(' ');
        let mut command = Command::new(words.next().unwrap());
        command.args(words.map(|word| if word == "PEM" { pem.path() } else { word.as_ref() }));
        let output = command.output().unwrap();
        assert!(output.status.success(), "{}", output.stderr.escape_ascii());
        String::from_utf8(output.stdout).unwrap()
    };
    run("openssl req -x509 -newkey ed25519 -noenc -subj /CN=test -keyout PEM -out PEM \
         -addext subjectAltName=IP:127.0.0.1");
    let mut files = TlsFiles::default();
    files.certfile = Some(pem.path().into());
    let worker = start(Tls::load(&files).unwrap());

    for (flag, version) in [("--http1.1", "HTTP/1.1"), ("--http2", "HTTP/2.0")] {
        let curl =
            format!("curl -q -sS --noproxy * --cacert PEM {flag} https://{}", worker.address);
        assert_eq!(run(&curl), format!("https {version} / "));
    }
}
