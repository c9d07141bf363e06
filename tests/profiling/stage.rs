//! Builds the programs in `subjects/`, and runs them and coldfork as either kind of user.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Output, Stdio};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use coldfork_probe::FaultTally;
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const SUBJECTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/profiling/subjects");
const NOBODY: u32 = 65534;

/// A folder that anyone may use. One test at a time has one, because a user's perf buffers come
/// from one pool, and a program cannot be run while another thread's child holds it open to write.
pub(crate) struct Stage {
    folder: TempDir,
    drops_root: bool,
    _turn: MutexGuard<'static, ()>,
}

impl Stage {
    pub(crate) fn new() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        static PAGES: OnceLock<Vec<u8>> = OnceLock::new();
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let folder = tempfile::tempdir().unwrap();
        fs::set_permissions(&folder, Permissions::from_mode(0o777)).unwrap();
        let stage = Self { folder, drops_root: false, _turn };
        let program = PAGES.get_or_init(|| {
            stage.compile("pages.c", &["-o", "pages", "-pthread", "-ldl"]);
            fs::read(stage.path("pages")).unwrap()
        });
        fs::write(stage.path("pages"), program).unwrap();
        fs::set_permissions(stage.path("pages"), Permissions::from_mode(0o755)).unwrap();
        stage
    }

    /// `None`, loudly, where the machine denies perf events.
    pub(crate) fn with_perf() -> Option<Self> {
        let stage = Self::new();
        let denied = FaultTally::attach(std::process::id()).err();
        denied.inspect(|error| crate::harness::skip(error)).is_none().then_some(stage)
    }

    /// From now on, commands run without privileges.
    pub(crate) fn unprivileged(mut self) -> Self {
        self.drops_root = is_root();
        let (built, here) = (env!("CARGO_BIN_EXE_coldfork"), self.path("coldfork"));
        fs::hard_link(built, &here).or_else(|_| fs::copy(built, &here).map(drop)).unwrap();
        self
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn compile(&self, source: &str, flags: &[&str]) {
        let optimised = ["-O2", "-fomit-frame-pointer", "-fno-optimize-sibling-calls"];
        succeed(self.command("cc").args(optimised).arg(format!("{SUBJECTS}/{source}")).args(flags));
    }

    pub(crate) fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = crate::harness::isolated(Command::new(program.as_ref()));
        command.current_dir(&self.folder);
        if self.drops_root {
            command.uid(NOBODY).gid(NOBODY).env("TMPDIR", self.folder.path());
        }
        command
    }

    pub(crate) fn coldfork(&self, args: &[&str]) -> Command {
        let built = env!("CARGO_BIN_EXE_coldfork").into();
        let mut command = self.command(if self.drops_root { self.path("coldfork") } else { built });
        command.args(args);
        command
    }

    pub(crate) fn start(&self, args: &[&str]) -> Running {
        Running::start(self.command(self.path("pages")).args(args))
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub(crate) fn json(&self, name: &str) -> Value {
        serde_json::from_str(&self.read(name)).unwrap()
    }
}

/// A process that says where it has got to, and waits to be told to go on. To drop it ends it.
pub(crate) struct Running {
    pub(crate) child: Child,
    said: BufReader<ChildStdout>,
}

impl Running {
    pub(crate) fn start(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { said: BufReader::new(child.stdout.take().unwrap()), child }
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The rest of the next line that starts with `start`.
    pub(crate) fn line(&mut self, start: &str) -> String {
        let mut lines = (&mut self.said).lines().map(Result::unwrap);
        let rest = lines.find_map(|line| Some(line.strip_prefix(start)?.trim().to_owned()));
        rest.unwrap_or_else(|| panic!("it never said {start:?}"))
    }

    /// The pid of the process that says that it is ready.
    pub(crate) fn ready(&mut self) -> u32 {
        self.line("ready").parse().unwrap()
    }

    pub(crate) fn go_on(&mut self) {
        self.child.stdin.as_ref().unwrap().write_all(b"\n").unwrap();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Starts `coldfork profile --pid`, and returns once it is sampling.
pub(crate) fn attach(stage: &Stage, pid: u32, args: &[&str]) -> Running {
    let mut command = stage.coldfork(&["profile", "--pid", &pid.to_string(), "--duration", "5m"]);
    let mut profiler = Running::start(command.args(args).stderr(Stdio::piped()));
    let mut line = String::new();
    BufReader::new(profiler.child.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
    assert!(line.starts_with("sampling"), "{line}");
    profiler
}

pub(crate) fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

/// Its stdout.
#[track_caller]
pub(crate) fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{command:?}: {status}\n{}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

/// Its status and its stderr.
pub(crate) fn fail(command: &mut Command) -> (i32, String) {
    let Output { status, stderr, .. } = command.output().unwrap();
    (status.code().unwrap(), String::from_utf8(stderr).unwrap())
}

/// The entry of `list` whose `key` is `value`.
#[track_caller]
pub(crate) fn entry<'a>(list: &'a Value, key: &str, value: impl Into<Value>) -> &'a Value {
    let value = value.into();
    let found = list.as_array().unwrap().iter().find(|entry| entry[key] == value);
    found.unwrap_or_else(|| panic!("no {key} is {value} in {list}"))
}

#[track_caller]
pub(crate) fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is not a count"))
}

/// The faults of the folded lines that hold every one of `parts`.
pub(crate) fn folded_count(folded: &str, parts: &[&str]) -> u64 {
    let lines = folded.lines().filter(|line| parts.iter().all(|part| line.contains(part)));
    lines.map(|line| line.rsplit_once(' ').unwrap().1.parse::<u64>().unwrap()).sum()
}
