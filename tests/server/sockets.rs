//! Where the server listens, as whom, and what it tells systemd.

use std::fs;
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixDatagram, UnixListener};

use nix::sys::signal::Signal::{SIGHUP, SIGKILL, SIGTERM};
use nix::unistd::Uid;

use crate::harness::{Client, LISTEN, PATIENCE, Server, eventually};
use crate::trial;

fn peer_at(address: &str) -> String {
    Client::connect(address).unwrap().get("/peer").unwrap().text()
}

#[track_caller]
fn assert_fails(args: &[&str], cause: &str) {
    let mut server = Server::spawn(&mut trial::command(args));
    assert_eq!(server.wait().code(), Some(1));
    let error = server.wait_for("error: ").to_string();
    assert!(error.contains(cause), "{error}");
}

#[test]
fn it_listens_on_every_bind() {
    let folder = tempfile::tempdir().unwrap();
    let unix = format!("unix:{}/app.sock", folder.path().display());
    let mut flags = vec!["-w", "2", "-b", &unix];
    let mut peers = vec!["Some(127.0.0.1)", "None"];
    if TcpListener::bind("[::1]:0").is_ok() {
        flags.extend(["-b", "[::1]:0"]);
        peers.push("Some(::1)");
    }
    let server = trial::start(&flags);
    let listening = server.logged("listening");
    let seen = listening.iter().map(|line| peer_at(line["address"].as_str().unwrap()));
    assert_eq!(Vec::from_iter(seen), peers);
    assert_fails(&["-b", &server.address], "in use");
}

#[test]
fn a_stale_socket_file_is_replaced_and_nothing_else_is() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("app.sock");
    let flags = ["-w1", "--socket-mode=660", "-b", &format!("unix:{}", path.display())];

    fs::write(&path, "precious").unwrap();
    assert_fails(&flags, "no socket");
    assert_eq!(fs::read(&path).unwrap(), b"precious");
    fs::remove_file(&path).unwrap();

    let mut first = trial::start(&flags);
    assert_fails(&flags, "another server listens");
    assert_eq!(peer_at(flags[3]), "None");
    first.signal(SIGKILL);
    first.wait();
    eventually("its workers have gone", || Client::connect(flags[3]).err());

    let mut second = trial::start(&flags);
    assert_eq!(peer_at(flags[3]), "None");
    assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o660);
    second.signal(SIGTERM);
    assert!(second.wait().success() && !path.exists());
}

/// Runs `script` with `socket` as its stdin, and the trial app as its `"$@"`.
fn inheriting(socket: impl Into<OwnedFd>, script: &str, flags: &[&str]) -> Server {
    let flags = [&LISTEN[2..], &["-w1"], flags].concat();
    Server::spawn(trial::launched_by(&["sh", "-c", script, "sh"], &flags).stdin(socket.into()))
}

#[test]
fn it_serves_a_descriptor_that_it_inherits() {
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap().to_string();
    let server = inheriting(socket, r#"exec "$@" 7<&0 </dev/null"#, &["-b", "fd://7"]).ready();
    assert_eq!((&server.address, server.get("/").status), (&address, 200));
    assert_fails(&["-b", "fd://0"], "not a listening stream socket");
    assert_fails(&["-b", "fd://900"], "not a listening stream socket");
}

#[test]
fn socket_activation_serves_who_came_first_and_outlasts_a_reload() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("app.sock");
    let socket = UnixListener::bind(&path).unwrap();
    let mut early = Client::connect(&format!("unix:{}", path.display())).unwrap();
    early.send_get("/").unwrap();

    let script = r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0 </dev/null"#;
    let mut server = inheriting(socket, script, &[]).ready();
    assert_eq!(early.reply().unwrap().status, 200);
    drop(early);
    server.signal(SIGHUP);
    server.wait_for("worker exited");
    assert_eq!(server.get("/").status, 200);
    server.signal(SIGTERM);
    assert!(server.wait().success() && path.exists());
}

#[test]
fn systemd_hears_of_each_change_and_is_kept_reassured() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let messages = || {
        std::iter::repeat_with(|| {
            let mut message = [0; 512];
            let length = systemd.recv(&mut message).unwrap();
            String::from_utf8(message[..length].to_vec()).unwrap()
        })
    };
    let expect = |start: &str| {
        let news = messages().find(|message| message != "WATCHDOG=1").unwrap();
        assert!(news.starts_with(start), "{news}");
    };

    let plan = trial::Plan::new("");
    let mut command = plan.command(&["-w", "1"]);
    let server = Server::spawn(command.env("NOTIFY_SOCKET", &path).env("WATCHDOG_USEC", "600000"));
    expect("READY=1");
    for (next, outcome) in [("", "generation 2 serves"), ("fail", "generation 3 failed")] {
        plan.set(next);
        server.signal(SIGHUP);
        expect("RELOADING=1\nMONOTONIC_USEC=");
        expect(&format!("READY=1\nSTATUS={outcome}"));
    }
    assert!(messages().take(2).all(|message| message == "WATCHDOG=1"));
    server.signal(SIGTERM);
    expect("STOPPING=1");
}

#[test]
fn the_pid_file_belongs_to_one_server_for_as_long_as_it_runs() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("app.pid");
    let flags = ["-w", "1", "--pid", path.to_str().unwrap()];
    fs::write(&path, "4194303\n").unwrap();
    let mut server = trial::start(&flags);
    assert_fails(&flags, &format!("the server with pid {} holds it", server.pid()));
    assert_eq!(fs::read_to_string(&path).unwrap(), format!("{}\n", server.pid()));
    server.signal(SIGTERM);
    assert!(server.wait().success() && !path.exists());
}

#[test]
fn workers_run_as_the_user_and_can_still_be_measured() {
    assert_fails(&["--user", "no such user"], "there is no user");
    if !Uid::effective().is_root() {
        return assert_fails(&["--user", "0"], "cannot change to --user");
    }
    let server = trial::start(&["-w", "1", "--user", "54321", "--group", "12345"]);
    let status = fs::read_to_string(format!("/proc/{}/status", server.get("/pid").text())).unwrap();
    for ids in ["Uid:\t54321\t54321\t54321", "Gid:\t12345\t12345\t12345", "Groups:\t12345 \n"] {
        assert!(status.contains(ids), "{status}");
    }
    assert!(server.of_workers("private_bytes")[0] > 0);
    server.signal(SIGHUP);
    assert_eq!(server.wait_for("worker exited")["code"], 0);
}
