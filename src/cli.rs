//! The command line. It is public for the Python package alone, and is no promise.

mod compare;
mod doctor;
mod inspect;
mod manual;
mod output;
mod profile;
mod report;
mod serve;
mod top;

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::sync::OnceLock;

use clap::error::ErrorKind;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use coldfork_config::{self as config, gunicorn, python};
use coldfork_format::printable;

use crate::Settings;

const EXAMPLES: &str = "\
Examples:
  coldfork compare                          what each mode does to shared memory
  coldfork serve --data records.jsonl       serve records from a frozen heap
  coldfork serve mysite.wsgi:application    serve a Python app (from the Python package)
  coldfork inspect 1234                     what the workers under pid 1234 have copied
  coldfork profile --pid 1234               and which code copies it";

/// A fork-aware prefork server, and a page-fault profiler
#[derive(Parser)]
#[command(name = "coldfork", bin_name = "coldfork", version, after_help = EXAMPLES)]
#[command(max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve the demo catalog, or a WSGI app, from forked workers
    Serve(Box<serve::Args>),
    /// Load a fresh server in each mode, and show what its workers copy
    Compare(Box<compare::Args>),
    /// Show a saved comparison, profile or inspection again
    Report(report::Args),
    /// Show how much memory any process tree shares, and what it has copied
    Inspect(inspect::Args),
    /// Sample any process tree's page faults, and name the code that copies
    Profile(profile::Args),
    /// Watch a running server's workers
    Top(top::Args),
    /// Say what this machine allows, and how to change it
    Doctor(doctor::Args),
    /// Print a completion script for a shell
    Completions(manual::Completions),
    /// Print the man page, or write one for each command
    Man(manual::Man),
}

/// How many arguments the program was given, as opposed to an interpreter that runs it.
static OWN_ARGUMENTS: OnceLock<usize> = OnceLock::new();

/// Runs `coldfork`, and returns its exit status. `host` and `reader` are there in the Python
/// package.
pub fn main(
    args: Vec<OsString>,
    host: Option<python::Host>,
    reader: Option<gunicorn::Reader>,
) -> u8 {
    OWN_ARGUMENTS.get_or_init(|| args.len().saturating_sub(1));
    exit_status(dispatch(args, host, reader))
}

fn dispatch(
    mut args: Vec<OsString>,
    host: Option<python::Host>,
    reader: Option<gunicorn::Reader>,
) -> anyhow::Result<u8> {
    let command = Cli::command();
    let serve = command.find_subcommand("serve").expect("it is declared above");
    let first = args.get(1).map(|word| word.to_string_lossy().into_owned()).unwrap_or_default();
    let mut resolved = config::Resolved::default();
    if first == "serve" {
        resolved = config::resolve(serve, &args[1..], reader)?;
        args.splice(1.., resolved.args.drain(..));
    } else if first.contains([':', '-']) && config::would_parse(serve, &args, reader) {
        // gunicorn's command line, with only the program's name changed.
        let advice = "the command is missing\n  help: put these arguments after `coldfork serve`\n";
        return Err(clap::Error::raw(ErrorKind::MissingSubcommand, advice).into());
    }
    let matches = command.try_get_matches_from(args)?;
    let (_, own) = matches.subcommand().expect("a command is required");
    match Cli::from_arg_matches(&matches)?.command {
        Command::Serve(args) => serve::run(*args, own, resolved, host)?,
        Command::Compare(args) => compare::run(*args, own, host)?,
        Command::Report(args) => report::run(args)?,
        Command::Inspect(args) => inspect::run(args)?,
        Command::Profile(args) => return profile::run(args),
        Command::Top(args) => top::run(args)?,
        Command::Doctor(args) => doctor::run(args)?,
        Command::Completions(args) => args.run(Cli::command())?,
        Command::Man(args) => args.run(Cli::command())?,
    }
    Ok(0)
}

/// A prefork HTTP service
#[derive(Parser)]
#[command(max_term_width = 100)]
#[command(
    after_help = "A COLDFORK_* variable, or a key in the --config file, can stand for a flag."
)]
struct Service {
    #[command(flatten)]
    config: config::Args,
    #[command(flatten)]
    settings: Settings,
}

/// The command line of a user's own service.
pub(crate) fn main_of_service(serve: impl FnOnce(Settings) -> anyhow::Result<()>) -> u8 {
    let run = || {
        let args: Vec<_> = std::env::args_os().collect();
        let resolved = config::resolve(&Service::command(), &args, None)?;
        let matches = Service::command().try_get_matches_from(resolved.args)?;
        let Service { config, mut settings } = Service::from_arg_matches(&matches)?;
        settings.derived.sources.extend(resolved.file.into_iter().chain(std::env::current_exe()));
        if config.check_config {
            config::print::<Service>(&matches, &settings)?;
        } else {
            serve(settings)?;
        }
        Ok(0)
    };
    exit_status(run())
}

/// A command that runs this program again, to which to add its arguments.
fn own_command() -> io::Result<std::process::Command> {
    coldfork_master::own_command(OWN_ARGUMENTS.get().copied().unwrap_or_default())
}

/// Prints the error, if there is one, and returns the status to exit with.
pub fn exit_status(outcome: anyhow::Result<u8>) -> u8 {
    let error = match outcome {
        Ok(status) => return status,
        Err(error) => error,
    };
    coldfork_master::fail_if_master(&*error);
    if let Some(usage) = error.downcast_ref::<clap::Error>() {
        let _ = usage.print();
        return usage.exit_code() as u8;
    }
    if is_closed_stdout(&error) {
        return 0;
    }
    let _ = print_error(&error);
    1
}

/// Whoever read our output has read enough. Only stdout's errors come with no context: a broken
/// socket or named pipe is a failure.
fn is_closed_stdout(error: &anyhow::Error) -> bool {
    let outermost: &(dyn std::error::Error + 'static) = &**error;
    outermost.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe)
}

/// The error, then its causes, then the fixes that any of them gave.
fn print_error(error: &anyhow::Error) -> io::Result<()> {
    let chain: Vec<String> = error.chain().map(ToString::to_string).collect();
    let (fixes, causes): (Vec<_>, Vec<_>) =
        chain.iter().flat_map(|text| text.lines()).partition(|line| line.starts_with("help: "));
    let mut stderr = io::stderr().lock();
    let mut lead = if takes_styles(&stderr) { "\x1b[1;31merror:\x1b[0m " } else { "error: " };
    for line in causes.into_iter().chain(fixes) {
        writeln!(stderr, "{lead}{}", printable(line))?;
        lead = "  ";
    }
    Ok(())
}

fn takes_styles(stream: &impl IsTerminal) -> bool {
    stream.is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_broken_pipe_is_a_success_only_on_stdout() {
        let broken = || anyhow::Error::from(io::Error::from(io::ErrorKind::BrokenPipe));
        assert_eq!(exit_status(Err(broken())), 0);
        assert_eq!(exit_status(Err(broken().context("cannot write --json to a.fifo"))), 1);
    }
}
