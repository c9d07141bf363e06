//! `--daemon`: the command starts the server in a session of its own, and waits until it is ready.
//!
//! The launcher runs the program again and does not fork, since it may have threads. So it can
//! also give the server's error and exit status, which a daemon has nowhere to show.

use std::cell::RefCell;
use std::convert::Infallible;
use std::env;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::rc::Rc;

use anyhow::bail;
use nix::unistd::{Pid, dup2_stdin, getpid, getppid, setsid};

use crate::Settings;
use crate::program::Program;
use crate::protocol::{Channel, Failure, MAX_PACKET};

/// The launcher's pid, and whether the daemon keeps its output: `pid:bool`.
pub(crate) const LAUNCHER: &str = "_COLDFORK_LAUNCHER";

/// What the daemon says to its launcher, once.
type Start = Result<(), Failure>;

/// What a process that is not a master has to do.
pub(crate) enum Role {
    Launcher { keeps_output: bool },
    Supervisor(Launcher),
}

impl Role {
    pub(crate) fn take(settings: &Settings) -> io::Result<Self> {
        let named = env::var(LAUNCHER).ok().and_then(|text| {
            let (pid, keeps_output) = text.split_once(':')?;
            Some((Pid::from_raw(pid.parse().ok()?), keeps_output.parse().ok()?))
        });
        Ok(match named {
            Some((pid, keeps_output)) if pid == getpid() => Self::Launcher { keeps_output },
            Some((pid, _)) if pid == getppid() => {
                setsid()?;
                let channel = Channel(io::stdin().as_fd().try_clone_to_owned()?);
                dup2_stdin(File::open("/dev/null")?)?;
                Self::Supervisor(Launcher(Rc::new(Some(channel).into())))
            }
            _ if settings.daemon => Self::Launcher { keeps_output: settings.keep_output },
            _ => Self::Supervisor(Launcher::default()),
        })
    }
}

/// A supervisor's launcher, while it has one that waits.
#[derive(Clone, Default)]
pub(crate) struct Launcher(Rc<RefCell<Option<Channel>>>);

impl Launcher {
    pub(crate) fn is_waiting(&self) -> bool {
        self.0.borrow().is_some()
    }

    /// Lets it exit.
    pub(crate) fn tell(&self, start: Start) {
        // It may have been interrupted, which does not end the server.
        let _ = self.0.take().map(|channel| channel.send(&start));
    }
}

/// Starts the daemon, and returns once it serves.
pub(crate) fn launch(keeps_output: bool) -> anyhow::Result<()> {
    let (ours, theirs) = Channel::pair()?;
    let output = |is_terminal: bool| match keeps_output && !is_terminal {
        true => Stdio::inherit(),
        false => Stdio::null(),
    };
    let mut daemon = again(&Program::current()?, keeps_output)
        .stdin(theirs.0)
        .stdout(output(io::stdout().is_terminal()))
        .stderr(output(io::stderr().is_terminal()))
        .spawn()
        .map_err(|error| crate::cannot_start("the daemon", error))?;
    match ours.receive::<Start>(&mut vec![0; MAX_PACKET])? {
        Some((Ok(()), _)) => Ok(()),
        Some((Err(failure), _)) => daemon.wait().map_err(Into::into).and(Err(failure.into())),
        None => bail!(
            "the daemon ended before it was ready ({})\nhelp: give --daemon=false to see why",
            daemon.wait()?
        ),
    }
}

/// For a supervisor that learns of `--daemon` from its first master, which has run a Python file.
/// The `exec` lets go of all that it holds, and the lifeline ends that master.
pub(crate) fn become_launcher(program: &Program, settings: &Settings) -> io::Result<Infallible> {
    Err(again(program, settings.keep_output).exec())
}

fn again(program: &Program, keeps_output: bool) -> std::process::Command {
    let mut command = program.command(program.arguments.len());
    command.env(LAUNCHER, format!("{}:{keeps_output}", getpid()));
    command
}
