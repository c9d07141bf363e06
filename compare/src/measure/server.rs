//! A real `coldfork serve`, as a child that cannot outlive this process.
//!
//! Nothing here depends on the wording of its log. It is handed listeners whose addresses are
//! known, its admin listener says when it is ready, and an exit is known by a log line's fields.

use std::collections::{HashMap, VecDeque};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, anyhow};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::socket::{Backlog, listen};
use nix::unistd::Pid;
use serde::Deserialize;
use serde::de::IgnoredAny;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::unix::pipe;

use super::stats;

const DRAIN_LIMIT: Duration = Duration::from_secs(120);
const STOP_LIMIT: Duration = Duration::from_secs(5);
const LOG_DELAY: Duration = Duration::from_secs(2);
/// Enough for a traceback.
const KEPT_LINES: usize = 60;
const KEPT_WARNINGS: usize = 5;

/// A line of `--log-format json`.
#[derive(Deserialize)]
struct Event {
    level: String,
    message: String,
    worker_pid: Option<u32>,
    cause: Option<String>,
    code: Option<i32>,
    signal: Option<IgnoredAny>,
    exit_faults: Option<u64>,
}

impl Event {
    fn is_a_workers_exit(&self) -> bool {
        self.worker_pid.is_some() && (self.code.is_some() || self.signal.is_some())
    }
}

/// Where a server listens.
#[derive(Clone, Copy)]
pub(super) struct Addresses {
    pub(super) public: SocketAddr,
    pub(super) admin: SocketAddr,
}

pub(super) struct Server {
    supervisor: Child,
    addresses: Addresses,
    log: BufReader<pipe::Receiver>,
    /// The start of a line, kept here so that a read of the log can be cancelled.
    line: Vec<u8>,
    log_tail: VecDeque<String>,
    pub(super) warnings: Vec<String>,
    /// If so, a worker's orderly exit is no trouble.
    pub(super) replaces_workers: bool,
}

impl Server {
    /// Starts `serve`, a `coldfork serve` command line that names what to serve, on loopback.
    pub(super) fn start(mut serve: Command, workers: u32) -> Result<Self> {
        serve.args(["--workers", &workers.to_string(), "--log-format", "json"]);
        let ((public, for_public), (admin, for_admin)) = (on_loopback()?, on_loopback()?);
        serve.args(["--bind", &format!("fd://{}", for_public.as_raw_fd())]);
        serve.args(["--admin", &format!("fd://{}", for_admin.as_raw_fd())]);
        // Connections wait while the page tables are read, and a large heap is slow to load and
        // to collect. None of that may cost a worker, whose figures would go with it.
        serve.args(["--keep-alive", "600", "--timeout", "0", "--load-timeout", "0"]);
        serve.args(["--graceful-timeout", &DRAIN_LIMIT.as_secs().to_string()]);
        // The user's settings for their own server, and systemd's for this process, are not its.
        for (name, _) in std::env::vars_os() {
            let prefixes =
                ["COLDFORK_", "UVICORN_", "LISTEN_", "WATCHDOG_", "NOTIFY_", "WEB_CONCURRENCY"];
            if prefixes.iter().any(|p| name.as_encoded_bytes().starts_with(p.as_bytes())) {
                serve.env_remove(name);
            }
        }
        serve.env_remove("PORT");
        // In a group of its own, Ctrl-C reaches it through this process, and so only once.
        serve.process_group(0).stdin(Stdio::null()).stdout(Stdio::null());
        prepare_child(&mut serve, [for_public, for_admin]);

        // This takes the command, whose copies of the pipe and the listeners would otherwise hide
        // the server's end.
        let start = move || {
            let (reader, writer) = std::io::pipe()?;
            let log = BufReader::new(pipe::Receiver::from_owned_fd(OwnedFd::from(reader))?);
            anyhow::Ok((serve.stderr(writer).spawn()?, log))
        };
        let (supervisor, log) = { start }().context("cannot start the server")?;
        let (line, log_tail, warnings) = Default::default();
        Ok(Self {
            supervisor,
            addresses: Addresses { public, admin },
            log,
            line,
            log_tail,
            warnings,
            replaces_workers: false,
        })
    }

    pub(super) fn pid(&self) -> Pid {
        Pid::from_raw(self.supervisor.id() as i32)
    }

    /// Waits until every worker accepts.
    pub(super) async fn ready(&mut self, workers: u32) -> Result<Addresses> {
        let addresses = self.addresses;
        let asked = tokio::select! {
            biased;
            () = async { while self.next_event().await.is_some() {} } => None,
            asked = stats::until_serving(addresses.admin, workers) => Some(asked),
        };
        match asked {
            Some(Ok(())) => Ok(addresses),
            Some(Err(symptom)) => Err(self.explain(symptom).await),
            None => Err(self.ended()),
        }
    }

    /// Follows the log for as long as all is well.
    pub(super) async fn trouble(&mut self) -> Error {
        while let Some(event) = self.next_event().await {
            if event.is_a_workers_exit() && !(self.replaces_workers && event.code == Some(0)) {
                let cause = self.last_error();
                return anyhow!("a worker ended during the run, so its figures are lost\n{cause}");
            }
        }
        self.ended()
    }

    /// A broken connection is a symptom. Waits a moment for the log to give the cause.
    pub(super) async fn explain(&mut self, symptom: Error) -> Error {
        tokio::time::timeout(LOG_DELAY, self.trouble()).await.unwrap_or(symptom)
    }

    /// Drains the server, and returns the faults that each worker, by pid, took on its way out.
    pub(super) async fn drain(&mut self) -> Result<HashMap<u32, u64>> {
        kill(self.pid(), Signal::SIGTERM).context("cannot stop the server")?;
        let mut faults = HashMap::new();
        let follow = async {
            while let Some(event) = self.next_event().await {
                faults.extend(event.worker_pid.zip(event.exit_faults));
            }
        };
        match tokio::time::timeout(DRAIN_LIMIT, follow).await {
            Ok(()) => Ok(faults),
            Err(_) => Err(anyhow!("the drain took more than {} s", DRAIN_LIMIT.as_secs())),
        }
    }

    /// `None` once the server has closed its log, which it does by exiting.
    async fn next_event(&mut self) -> Option<Event> {
        loop {
            if self.log.read_until(b'\n', &mut self.line).await.ok()? == 0 {
                return None;
            }
            let line = std::mem::take(&mut self.line);
            let event = serde_json::from_slice::<Event>(&line).ok();
            let level = event.as_ref().map(|event| event.level.to_ascii_lowercase());
            if !matches!(level.as_deref(), Some("info" | "debug" | "trace")) {
                if self.log_tail.len() == KEPT_LINES {
                    self.log_tail.pop_front();
                }
                self.log_tail.push_back(String::from_utf8_lossy(&line).trim_end().to_owned());
            }
            let Some(event) = event else { continue };
            if level.is_some_and(|level| level.starts_with("warn")) {
                let cause = event.cause.as_ref().map(|it| format!(": {}", it.replace('\n', "; ")));
                let warning = event.message.clone() + &cause.unwrap_or_default();
                if self.warnings.len() < KEPT_WARNINGS && !self.warnings.contains(&warning) {
                    self.warnings.push(warning);
                }
            }
            return Some(event);
        }
    }

    /// The server's own error if it gave one, and otherwise the end of its log.
    fn last_error(&mut self) -> String {
        let lines = self.log_tail.make_contiguous();
        let start = lines.iter().position(|line| line.starts_with("error: ")).unwrap_or(0);
        let text = lines[start..].iter().map(|line| line.strip_prefix("  ").unwrap_or(line));
        text.collect::<Vec<_>>().join("\n").trim_start_matches("error: ").to_owned()
    }

    fn ended(&mut self) -> Error {
        let error = self.last_error();
        Error::msg(match self.stop() {
            Some(status) if error.is_empty() || status.code().is_none() => {
                format!("the server ended with {status}\n{error}").trim_end().to_owned()
            }
            _ => error,
        })
    }

    /// Asks the supervisor to stop its tree now, and waits, so that nothing is left on return.
    fn stop(&mut self) -> Option<std::process::ExitStatus> {
        let (start, mut asked) = (Instant::now(), false);
        while self.supervisor.try_wait().ok()?.is_none() {
            if start.elapsed() > STOP_LIMIT {
                // Its tree dies with it.
                self.supervisor.kill().ok()?;
                break;
            }
            // It has not been reaped, so the pid is still its own.
            asked = asked || kill(self.pid(), Signal::SIGINT).is_ok();
            std::thread::sleep(Duration::from_millis(2));
        }
        self.supervisor.wait().ok()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}

/// A listener on a free port, and its address.
fn on_loopback() -> Result<(SocketAddr, TcpListener)> {
    let open = || {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        listen(&listener, Backlog::MAXALLOWABLE)?;
        anyhow::Ok((listener.local_addr()?, listener))
    };
    open().context("cannot listen on loopback")
}

/// Passes `listeners` to the child, and has the kernel kill it when this thread ends, which covers
/// what `Drop` cannot.
#[allow(unsafe_code)]
fn prepare_child(command: &mut Command, listeners: [TcpListener; 2]) {
    let parent = Pid::this();
    let ask = move || {
        for listener in &listeners {
            fcntl(listener, FcntlArg::F_SETFD(FdFlag::empty()))?;
        }
        // The mask is inherited, and this process holds back the signals that stop a server.
        SigSet::empty().thread_set_mask()?;
        nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
        // The parent may have died before the request.
        if Pid::parent() == parent { Ok(()) } else { Err(nix::Error::ESRCH.into()) }
    };
    // SAFETY: between fork and exec, `ask` only makes system calls: it neither allocates nor locks.
    unsafe { command.pre_exec(ask) };
}
