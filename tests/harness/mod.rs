//! Starts a real server, follows its log, and talks to it.

#![allow(dead_code, unreachable_pub, reason = "each test binary uses its own part")]

mod client;

use std::cell::RefCell;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

#[allow(unused_imports)]
pub use client::{Client, Reply};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};
use signal_hook::flag::register_conditional_default;

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// What makes a server testable: free ports, and a log that can be parsed.
pub const LISTEN: [&str; 6] =
    ["-b", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--log-format", "json"];

/// The `coldfork` command, out of reach of the settings in the tester's environment.
pub fn coldfork() -> Command {
    isolated(Command::new(env!("CARGO_BIN_EXE_coldfork")))
}

pub fn isolated(mut command: Command) -> Command {
    stop_ignoring_interrupts();
    let inherited = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    for name in inherited.filter(|name| name.starts_with("COLDFORK_")) {
        command.env_remove(name);
    }
    command.env_remove("PORT").env_remove("WEB_CONCURRENCY").env_remove("FORWARDED_ALLOW_IPS");
    command.stdin(Stdio::null());
    command
}

/// A shell's background job ignores INT, and so would every program that a test starts from it.
/// A signal that has a handler goes back to its default at an `exec`.
fn stop_ignoring_interrupts() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        register_conditional_default(Signal::SIGINT as i32, Arc::new(true.into())).unwrap();
    });
}

/// Says that this machine cannot run a test. In CI every test must run, so there it fails.
#[track_caller]
pub fn skip(reason: impl std::fmt::Display) {
    assert!(std::env::var_os("CI").is_none(), "no test may skip in CI: {reason}");
    eprintln!("SKIPPED: {reason}");
}

/// Whether `program` is on the path. Where it is not, the test skips.
pub fn has_tool(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).any(|folder| folder.join(program).is_file());
    if !found {
        skip(format!("{program} is missing; `make test` installs it"));
    }
    found
}

/// Polls for what has no event of its own.
#[track_caller]
pub fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn signal(pid: u32, signal: Signal) {
    kill(Pid::from_raw(pid as i32), signal).unwrap();
}

/// A zombie is not.
pub fn is_running(pid: u32) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    stat.rsplit_once(") ").is_some_and(|(_, rest)| !rest.starts_with(['Z', 'X']))
}

/// A supervisor. To drop it kills its tree.
pub struct Server {
    pub address: String,
    pub admin: String,
    child: Child,
    incoming: Receiver<Value>,
    /// Each line so far, and whether a wait has taken it.
    log: RefCell<Vec<(Value, bool)>>,
}

impl Server {
    /// `coldfork serve` with `args`, once it is ready.
    pub fn start(args: &[&str]) -> Self {
        Self::spawn(coldfork().arg("serve").args(LISTEN).args(args)).ready()
    }

    /// Does not wait. A line of stderr that is not JSON is logged as a `message`, with `raw` set.
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stderr.take().unwrap()).lines().map_while(Result::ok);
        let parse = |line: String| {
            let object = serde_json::from_str(&line).ok().filter(Value::is_object);
            object.unwrap_or_else(|| json!({ "message": line, "raw": true }))
        };
        let (sender, incoming) = mpsc::channel();
        std::thread::spawn(move || lines.map(parse).try_for_each(|line| sender.send(line)));
        let (address, admin, log) = Default::default();
        Self { address, admin, child, incoming, log }
    }

    /// Waits for the first generation, and learns the first address of each kind.
    pub fn ready(mut self) -> Self {
        self.wait_for("ready");
        let first = |message| self.logged(message).first().map(|line| text(&line["address"]));
        let (address, admin) = (first("listening"), first("admin listening"));
        (self.address, self.admin) = (address.unwrap(), admin.unwrap_or_default());
        self
    }

    /// The first line whose message starts with `message`, and that no wait has taken yet.
    #[track_caller]
    pub fn wait_for(&self, message: &str) -> Value {
        let mut log = self.log.borrow_mut();
        for index in 0.. {
            if index == log.len() {
                let line = self.incoming.recv_timeout(PATIENCE);
                log.push((line.unwrap_or_else(|why| panic!("no {message:?}: {why}")), false));
            }
            let (line, taken) = &mut log[index];
            if text(&line["message"]).starts_with(message) && !std::mem::replace(taken, true) {
                return line.clone();
            }
        }
        unreachable!()
    }

    /// All lines so far whose message starts with `message`.
    pub fn logged(&self, message: &str) -> Vec<Value> {
        let mut log = self.log.borrow_mut();
        log.extend(self.incoming.try_iter().map(|line| (line, false)));
        let lines = log.iter().map(|(line, _)| line);
        lines.filter(|line| text(&line["message"]).starts_with(message)).cloned().collect()
    }

    /// Waits for the exit, and for the end of the log.
    pub fn wait(&mut self) -> ExitStatus {
        let status = eventually("the server exits", || self.child.try_wait().unwrap());
        let rest = std::iter::from_fn(|| self.incoming.recv_timeout(PATIENCE).ok());
        self.log.get_mut().extend(rest.map(|line| (line, false)));
        status
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, which: Signal) {
        signal(self.pid(), which);
    }

    /// A keep-alive connection.
    pub fn connect(&self) -> Client {
        Client::connect(&self.address).unwrap()
    }

    /// One request, on a connection of its own.
    pub fn get(&self, target: &str) -> Reply {
        self.connect().get(target).unwrap()
    }

    pub fn get_admin(&self, target: &str) -> Reply {
        Client::connect(&self.admin).unwrap().get(target).unwrap()
    }

    pub fn stats(&self) -> Value {
        self.get_admin("/stats").json()
    }

    /// One number from `/stats` for each worker.
    pub fn of_workers(&self, field: &str) -> Vec<u64> {
        let stats = self.stats();
        let value = |worker: &Value| worker[field].as_u64().unwrap_or_else(|| panic!("no {field}"));
        stats["workers"].as_array().unwrap().iter().map(value).collect()
    }

    /// The value of one series, given with its labels.
    pub fn metric(&self, series: &str) -> f64 {
        let page = self.get_admin("/metrics").text();
        let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {series} in\n{page}")).parse().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let lines = self.logged("");
            lines[lines.len().saturating_sub(40)..].iter().for_each(|line| eprintln!("{line}"));
        }
    }
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}
