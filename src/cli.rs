//! The command line. It is public for the Python package alone, and is no promise.

mod compare;
mod cure;
mod doctor;
mod failure;
mod inspect;
mod manual;
mod output;
mod profile;
mod report;
pub mod run;
mod serve;
mod signals;
mod top;

use std::ffi::OsString;

use clap::error::ErrorKind;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use coldfork_config::{self as config, python};
use coldfork_master::Settings;

pub use self::failure::exit_status;

const EXAMPLES: &str = "\
Examples:
  coldfork compare                          what each mode does to shared memory
  coldfork serve --data records.jsonl       serve records from a frozen heap
  coldfork serve mysite.wsgi:application    serve a Python app (from the Python package)
  coldfork run -- celery -A shop worker     freeze any Python program before it forks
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
    /// Serve a WSGI or ASGI app, or the demo catalog, from forked workers
    Serve(Box<serve::Args>),
    /// Run a Python command, and freeze its heap just before it forks
    Run(run::Options),
    /// Load a fresh server in each mode, and show what its workers copy
    Compare(Box<compare::Args>),
    /// Show a saved comparison, profile or inspection again
    Report(report::Args),
    /// Say why any process tree's workers grow, and what to change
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

/// What only the Python package can do.
#[derive(Clone, Copy)]
pub struct PythonParts {
    /// For `serve` and `compare`.
    pub host: python::Host,
    /// For other servers' settings.
    pub readers: config::Readers,
    /// For `run`.
    pub launcher: run::Launcher,
}

/// Runs `coldfork`, and returns its exit status.
pub fn main(args: Vec<OsString>, parts: Option<PythonParts>) -> u8 {
    exit_status(dispatch(args, parts))
}

fn dispatch(mut args: Vec<OsString>, parts: Option<PythonParts>) -> anyhow::Result<u8> {
    let (host, readers) = parts.map(|it| (it.host, it.readers)).unzip();
    let command = Cli::command();
    let serve = command.find_subcommand("serve").expect("it is declared above");
    let first = args.get(1).map(|word| word.to_string_lossy().into_owned()).unwrap_or_default();
    let mut resolved = config::Resolved::default();
    if first == "serve" {
        resolved = config::resolve(serve, &args[1..], readers)?;
        args.splice(1.., resolved.args.drain(..));
    } else if first.contains([':', '-']) && config::would_parse(serve, &args, readers) {
        // gunicorn's command line, with only the program's name changed.
        let advice = "the command is missing\n  help: put these arguments after `coldfork serve`\n";
        return Err(clap::Error::raw(ErrorKind::MissingSubcommand, advice).into());
    }
    let given = args.len().saturating_sub(1);
    let matches = command.try_get_matches_from(args)?;
    let (_, own) = matches.subcommand().expect("a command is required");
    match Cli::from_arg_matches(&matches)?.command {
        Command::Serve(args) => serve::run(*args, own, resolved, host)?,
        Command::Run(options) => return run::run(options, parts.map(|it| it.launcher)),
        Command::Compare(args) => compare::run(*args, own, given, host)?,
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
