//! An app that misbehaves on request. This test program runs itself to serve it.

use std::cell::{Cell, OnceCell, RefCell};
use std::net::TcpStream;
use std::pin::Pin;
use std::process::Command;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use clap::Parser;
use coldfork::heap::{Generation, Heap, Root};
use coldfork::{App, AppError, Body, Identity, Peer, Request, Response, Settings};
use http_body::Frame;

use crate::harness::{LISTEN, Server, eventually, isolated};

/// The trial app's server with `args`, once it is ready.
pub(crate) fn start(args: &[&str]) -> Server {
    Server::spawn(&mut command(args)).ready()
}

pub(crate) fn command(args: &[&str]) -> Command {
    launched_by(&[], &[&LISTEN[..], args].concat())
}

/// With no flags but `args`, and run by the command `launcher`.
pub(crate) fn launched_by(launcher: &[&str], args: &[&str]) -> Command {
    let program = std::env::current_exe().unwrap();
    let own = [program.to_str().unwrap(), "--exact", "trial::main", "--ignored", "--nocapture"];
    let words = [launcher, &own, &["--test-threads=1"]].concat();
    let mut command = isolated(Command::new(words[0]));
    command
        .args(&words[1..])
        .env("TRIAL_ARGS", args.join("\n"))
        .stdout(std::process::Stdio::null());
    command
}

/// A file that tells the app how to load. The app serves it at `/plan`.
pub(crate) struct Plan(tempfile::NamedTempFile);

impl Plan {
    pub(crate) fn new(plan: &str) -> Self {
        let file = Self(tempfile::NamedTempFile::new().unwrap());
        file.set(plan);
        file
    }

    pub(crate) fn set(&self, plan: &str) {
        std::fs::write(&self.0, plan).unwrap();
    }

    pub(crate) fn command(&self, args: &[&str]) -> Command {
        let mut command = command(args);
        command.env("TRIAL_PLAN", self.0.path());
        command
    }
}

#[test]
#[ignore = "not a test: the other tests run it as their server"]
fn main() {
    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        settings: Settings,
    }
    let Ok(args) = std::env::var("TRIAL_ARGS") else { return };
    let Flags { settings } = Flags::parse_from(["trial"].into_iter().chain(args.lines()));
    if let Err(error) = coldfork::serve(settings, Trial::load) {
        eprintln!("error: {:#}", anyhow::Error::from(error));
        std::process::exit(1);
    }
    std::process::exit(0);
}

struct Trial {
    /// What the file named by `TRIAL_PLAN` said at the load.
    plan: String,
    forks: u32,
    seed: u64,
    hoard: Cell<Vec<u8>>,
    /// Filled by the first request for it, with that worker's pid.
    cache: OnceCell<Vec<u32>>,
    connection: Cell<Option<TcpStream>>,
    heap: RefCell<Heap>,
    /// A list that each panic adds to.
    panics: Root,
}

fn plan() -> String {
    std::env::var("TRIAL_PLAN").map_or(String::new(), |path| std::fs::read_to_string(path).unwrap())
}

fn hang() -> ! {
    loop {
        std::thread::park();
    }
}

impl Trial {
    fn load() -> Result<Self, AppError> {
        let plan = plan();
        match plan.as_str() {
            "fail" => return Err("the plan was to fail".into()),
            "abort" => std::process::exit(7),
            "hang" => hang(),
            "wait" => {
                tracing::info!("waiting for another plan");
                eventually("the plan changes", || (self::plan() != "wait").then_some(()));
            }
            "thread" => {
                let (named, wait) = std::sync::mpsc::channel();
                let body = move || named.send(()).map(|()| hang());
                std::thread::Builder::new().name("pool-1".into()).spawn(body)?;
                wait.recv()?;
            }
            _ => {}
        }
        let hoard = Cell::new(vec![1; if plan == "hoard" { 64 << 20 } else { 0 }]);
        let mut heap: Heap = Heap::new();
        let panics = heap.mutate(|m| m.list(&[]).map(|list| m.root(list)))?;
        heap.freeze_immortal();
        let (cache, connection) = Default::default();
        Ok(Self { plan, forks: 0, seed: 0, hoard, cache, connection, heap: heap.into(), panics })
    }
}

impl App for Trial {
    fn before_fork(&mut self) -> Result<(), AppError> {
        self.forks += 1;
        Ok(())
    }

    fn after_fork(&mut self, worker: &Identity) -> Result<(), AppError> {
        self.seed = worker.seed;
        self.heap.get_mut().after_fork();
        match plan().as_str() {
            "fail in workers" => Err("no database".into()),
            "fail in reforked workers" if worker.refork > 0 => Err("no database".into()),
            _ => Ok(()),
        }
    }

    async fn handle(&self, mut request: Request, peer: &Peer) -> Response {
        let text = match request.uri().path() {
            "/plan" => self.plan.clone(),
            "/pid" => std::process::id().to_string(),
            "/forks" => self.forks.to_string(),
            "/random" => format!("{} {}", self.seed, fastrand::u64(..)),
            "/peer" => format!("{:?}", peer.remote.map(|address| address.ip())),
            "/endless" => return Response::new(Body::stream(Endless(Duration::ZERO))),
            "/laboured" => return Response::new(Body::stream(Endless(Duration::from_millis(2)))),
            "/medium" => "x".repeat(80 << 10),
            "/large" => "x".repeat(8 << 20),
            "/length" => {
                let mut length = 0;
                while let Ok(Some(chunk)) = request.body_mut().chunk().await {
                    length += chunk.len();
                }
                length.to_string()
            }
            "/hoard" => {
                self.hoard.set(vec![1; 64 << 20]);
                std::process::id().to_string()
            }
            "/cached" => {
                self.cache.get_or_init(|| vec![std::process::id(); 4 << 20])[0].to_string()
            }
            "/thread" => {
                std::thread::Builder::new().name("poller".into()).spawn(hang).unwrap();
                String::new()
            }
            "/connect" => {
                self.connection.set(TcpStream::connect(request.uri().query().unwrap()).ok());
                String::new()
            }
            "/no-refork" => {
                coldfork::no_refork();
                std::process::id().to_string()
            }
            "/log" => {
                tracing::info!(text = "x".repeat(12_000), "long\nERROR forged \x1b[0m");
                String::new()
            }
            "/orphan" => {
                let script = "sleep 1000 >/dev/null 2>&1 & echo $!";
                String::from_utf8(Command::new("sh").args(["-c", script]).output().unwrap().stdout)
                    .unwrap()
            }
            "/panic" => self.heap.borrow_mut().mutate(|m| {
                let (kept, cycle) = (self.panics.get(m).as_list().unwrap(), m.list(&[]).unwrap());
                kept.push(m, m.str("a string that the panic must not free").unwrap()).unwrap();
                cycle.push(m, cycle).unwrap();
                panic!("asked to")
            }),
            "/panics" => {
                let mut heap = self.heap.borrow_mut();
                let collected = heap.collect(Generation::Old).unreachable.unwrap();
                let kept = heap.mutate(|m| {
                    let kept = self.panics.get(m).as_list().unwrap().iter(m);
                    kept.filter(|text| text.as_str().unwrap().ends_with("not free")).count()
                });
                format!("{kept} kept, {collected} collected")
            }
            "/hold" => {
                tracing::info!("holding");
                eventually("the plan changes", || (plan() != "hold").then_some(()));
                String::new()
            }
            "/exit" => std::process::exit(3),
            "/hang" => {
                tracing::info!("hanging");
                hang()
            }
            _ => "ok".into(),
        };
        Response::new(text.into())
    }

    fn at_exit(&mut self) {
        tracing::info!("at_exit ran");
    }

    fn can_refork(&self) -> bool {
        self.plan != "never refork"
    }

    fn before_refork(&mut self) -> Result<(), AppError> {
        tracing::info!("before_refork ran");
        eventually("the plan changes", || (plan() != "refork slowly").then_some(()));
        if plan() == "disconnect" {
            self.connection.take();
        }
        Ok(())
    }

    fn freeze_again(&mut self) -> Result<(), AppError> {
        self.heap.get_mut().freeze_immortal();
        Ok(())
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        tracing::info!("the app was dropped");
    }
}

/// Never pending, though each piece takes this long to make.
struct Endless(Duration);

impl http_body::Body for Endless {
    type Data = Bytes;
    type Error = AppError;

    fn poll_frame(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, AppError>>> {
        std::thread::sleep(self.0);
        Poll::Ready(Some(Ok(Frame::data(Bytes::from_static(&[b'x'; 16 << 10])))))
    }
}
