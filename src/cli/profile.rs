//! `coldfork profile`.

mod perf_maps;

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use coldfork_format::units;
use coldfork_probe::{Error, Profiler};
use nix::sys::signal::kill;
use nix::unistd::Pid;

use super::output::Outputs;
use super::signals::Signals;

const USAGE: &str = "\
coldfork profile [OPTIONS] --pid <PID>
       coldfork profile [OPTIONS] [--] <COMMAND>...";

const EXAMPLES: &str = "\
A page is copied only once, so profile fresh workers while they take load.

Examples:
  coldfork profile --pid $(pgrep -o gunicorn) --duration 10s --html faults.html
  coldfork profile -- gunicorn --preload app:app      with Python functions in the stacks
  coldfork profile --folded - -- ./server | grep ^copy-on-write";

const DEFAULT_DURATION: Duration = Duration::from_secs(30);

/// How long an interrupted command has to exit before the profile is written without its end.
const GRACE: Duration = Duration::from_secs(2);

/// A process that is not our child sends no signal when it exits.
const LOOK_EVERY: Duration = Duration::from_millis(100);

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES, override_usage = USAGE)]
#[command(group = clap::ArgGroup::new("target").required(true).args(["pid", "command"]))]
pub(super) struct Args {
    /// Sample this running process, and all under it
    #[arg(short, long, value_parser = parse_pid)]
    pid: Option<u32>,

    /// Stop sampling after this long [default: 30s with --pid, or when the command exits]
    #[arg(short, long, value_name = "TIME", value_parser = parse_period)]
    duration: Option<Duration>,

    /// How much stack to copy at each fault, up to 64KiB; 0 keeps only the innermost function
    #[arg(long, value_name = "SIZE", default_value = "16KiB", value_parser = parse_stack_size)]
    stack_size: u32,

    /// Write the whole profile as JSON, which `coldfork report` reads; - is stdout
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,

    /// Write one page with flame graphs, a timeline and the address space; - is stdout
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    /// Write a flame graph as SVG; - is stdout
    #[arg(long, value_name = "FILE")]
    flamegraph: Option<PathBuf>,

    /// Write folded stacks, for other flame graph tools; - is stdout
    #[arg(long, value_name = "FILE")]
    folded: Option<PathBuf>,

    /// Run this, and exit with its status
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub(super) fn run(args: Args) -> Result<u8> {
    let wanted = [
        ("--json", args.json.as_deref()),
        ("--html", args.html.as_deref()),
        ("--flamegraph", args.flamegraph.as_deref()),
        ("--folded", args.folded.as_deref()),
    ];
    let outputs = Outputs::check(&wanted, None)?;
    let signals = Signals::hold()?;
    if let Some(pid) = args.pid {
        let profiler = Profiler::attach(&[pid], args.stack_size).map_err(explained);
        let profiler = profiler.with_context(|| format!("cannot profile process {pid}"))?;
        wait_for_process(pid, args.duration.unwrap_or(DEFAULT_DURATION), &signals)?;
        return outputs.show_profile(&profiler.finish(super::cure::serves)).map(|()| 0);
    }

    let mut command = Command::new(&args.command[0]);
    if wanted.iter().any(|(_, path)| path.is_some_and(|path| path.as_os_str() == "-")) {
        // Whoever reads our stdout expects one format.
        command.stdout(io::stderr());
    }
    let made_perf_maps = perf_maps::turn_on(command.args(&args.command[1..]));
    let (profiler, mut child) = match Profiler::launch(&mut command, args.stack_size) {
        Ok(launched) => launched,
        Err(error) => return failed_to_launch(error),
    };
    let longest = args.duration.unwrap_or(Duration::MAX);
    wait_for_child(&mut child, longest, &signals, Some(&profiler))?;
    let profile = profiler.finish(super::cure::serves);
    let written = outputs.show_profile(&profile);
    let status = loop {
        if let Some(status) = wait_for_child(&mut child, Duration::MAX, &signals, None)? {
            break status;
        }
    };
    if made_perf_maps {
        perf_maps::remove(&profile);
    }
    match written {
        Err(error) if !super::failure::is_closed_stdout(&error) => Err(error),
        _ => Ok(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8),
    }
}

fn wait_for_process(pid: u32, duration: Duration, signals: &Signals) -> Result<()> {
    let hint = if io::stderr().is_terminal() { ", or until Ctrl-C" } else { "" };
    // Scripts wait for this line before they start their load.
    let _ =
        writeln!(io::stderr(), "sampling process {pid} for {}{hint}", units::duration(duration));
    let began = Instant::now();
    while let Some(left) = duration.checked_sub(began.elapsed())
        && coldfork_probe::is_running(pid)
        && !signals.interrupted_within(left.min(LOOK_EVERY))?
    {}
    Ok(())
}

/// Passes signals on. It gives up after `longest`, or soon after a signal while `profiler` runs.
fn wait_for_child(
    child: &mut Child,
    mut longest: Duration,
    signals: &Signals,
    profiler: Option<&Profiler>,
) -> Result<Option<ExitStatus>> {
    let began = Instant::now();
    loop {
        let status = child.try_wait().context("cannot wait for the command")?;
        let (None, Some(left)) = (status, longest.checked_sub(began.elapsed())) else {
            return Ok(status);
        };
        if let Some(interruption) = signals.next_within(left.min(LOOK_EVERY))? {
            if let Some(profiler) = profiler {
                profiler.expect_exit();
                longest = longest.min(began.elapsed().saturating_add(GRACE));
            }
            if !interruption.from_terminal {
                // It has not been waited for, so the pid is still its own.
                let _ = kill(Pid::from_raw(child.id() as i32), interruption.signal);
            }
        }
    }
}

/// A command that cannot be run has the status that a shell would give it.
fn failed_to_launch(error: Error) -> Result<u8> {
    let Error::Launch { program, cause } = &error else {
        return Err(explained(error).context("cannot profile the command"));
    };
    let status = if cause.kind() == io::ErrorKind::NotFound { 127 } else { 126 };
    let help = match parse_pid(program) {
        Ok(pid) => format!("to sample a running process, give --pid {pid}"),
        Err(_) => "after --, give a program and then its arguments".to_owned(),
    };
    let _ = super::failure::print_error(&anyhow!("{error}\nhelp: {help}"));
    Ok(status)
}

/// Puts the fix on a line of its own.
pub(super) fn explained(error: Error) -> anyhow::Error {
    match error.cause_and_fix() {
        (cause, Some(fix)) => anyhow!("{cause}\nhelp: {fix}"),
        (cause, None) if error.is_gone() => anyhow!("{cause}\nhelp: `ps -ef --forest` lists them"),
        (cause, None) => anyhow!(cause),
    }
}

pub(super) fn parse_pid(text: &str) -> Result<u32> {
    match text.trim().parse::<i32>() {
        Ok(pid @ 1..) => Ok(pid as u32),
        _ => bail!("expected one process id, such as `pgrep -o gunicorn` prints"),
    }
}

pub(super) fn parse_period(text: &str) -> Result<Duration> {
    let period = units::parse_duration(text)?;
    ensure!(!period.is_zero(), "expected a time above zero, such as 2s");
    Ok(period)
}

fn parse_stack_size(text: &str) -> Result<u32> {
    let size = units::parse_bytes(text)?;
    ensure!(size <= 64 << 10, "the kernel copies at most 64KiB");
    Ok(size.next_multiple_of(8) as u32)
}
