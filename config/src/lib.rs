//! Settings from variables, a file, and the flags of the server that a user comes from.
//!
//! The flags are the one definition of the settings. What the other sources say is turned into
//! flags, so it has the same names, forms and checks.
//!
//! - [`resolve`] merges the sources, in their order of priority, and [`print()`] shows the result.
//! - [`gunicorn`] takes that server's flags, variable and file, and [`uvicorn`] its flags and
//!   variables.
//! - [`python`] defines the flags of a Python app. They are here, and not in the Python package,
//!   because a `coldfork` that was built without Python still explains and checks them.

mod file;
mod foreign;
pub mod gunicorn;
mod outcome;
pub mod python;
mod setting;
mod table;
pub mod uvicorn;
mod variables;

use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::{Arg, ArgMatches, Command};
use coldfork_master::Settings;

use self::gunicorn::Gunicorn;
pub use self::setting::forwarded;
use self::setting::{Given, command_of, key, overrules, settings, values};
use self::uvicorn::Uvicorn;

/// What reads the settings that take Python to read.
#[derive(Clone, Copy)]
pub struct Readers {
    /// For its file.
    pub gunicorn: gunicorn::Reader,
    /// For `--env-file` and `--log-config`.
    pub uvicorn: uvicorn::Reader,
}

/// The flags that choose a file of settings, and print the result.
#[derive(clap::Args)]
#[group(id = "configuration")]
#[command(about = None, long_about = None)]
// A wrapper script gives its defaults first, and its caller's flags after them.
#[command(args_override_self = true)]
pub struct Args {
    /// Read settings from this file, again at each reload: TOML, or gunicorn's FILE.py or
    /// python:MODULE
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Print the settings as TOML, and exit
    #[arg(long, alias = "print-config")]
    pub check_config: bool,
}

/// What all the sources come to.
#[derive(Default)]
pub struct Resolved {
    /// The command line, with flags added for what the other sources say.
    pub args: Vec<OsString>,
    /// The settings file, if it is one that can be watched.
    pub file: Option<PathBuf>,
    /// Whether that file, or a module in its place, is gunicorn's.
    pub is_gunicorn: bool,
    /// Whether a Python file is yet to be run. Only a master runs it, so that none of the user's
    /// code lives on in the supervisor.
    pub is_partial: bool,
    /// Whether the app's name is that of a function which returns it.
    pub is_factory: bool,
    /// Whether `--reload` has been given its folders, in place of the app's.
    pub names_folders: bool,
    /// Each with its help.
    pub warnings: Vec<(String, String)>,
}

/// Completes `args`, which start with the command's name. Only a Python app has `readers`.
pub fn resolve(
    command: &Command,
    args: &[OsString],
    readers: Option<Readers>,
) -> anyhow::Result<Resolved> {
    let mut command = command.clone();
    command.build();
    let reader = readers.map(|readers| readers.gunicorn);
    let (args, mut uvicorn) = Uvicorn::take_flags(&command, args)?;
    let (args, mut gunicorn) = Gunicorn::take_flags(&command, &args, reader)?;
    let mut resolved = Resolved { args, ..Resolved::default() };
    // Bad flags, and `--help`, are for the real parse to deal with.
    let Ok(typed) = command.clone().try_get_matches_from(&resolved.args) else {
        return Ok(resolved);
    };

    let location = (typed.get_one::<PathBuf>("config").cloned()).or_else(|| {
        std::env::var_os("COLDFORK_CONFIG").filter(|path| !path.is_empty()).map(Into::into)
    });
    let python = location.as_deref().filter(|location| gunicorn::is_python(location));
    let toml = location.as_deref().filter(|_| python.is_none());
    gunicorn.read_variable(&command)?;
    gunicorn.choose_file(python, toml.is_some())?;
    let runs_python = typed.get_flag("check_config") || coldfork_master::is_master();
    let typed = Given::all_typed(&command, &typed, "the command line");
    let own_variables = variables::own(&command)?;
    let in_toml = toml.map(|path| file::read(path, &command)).transpose()?.unwrap_or_default();
    let own = || typed.iter().chain(&own_variables).chain(&in_toml);

    let has_app = own().any(|given| key(given.setting) == "app") || uvicorn::names_app();
    // gunicorn reads none of uvicorn's variables, even with uvicorn's worker.
    let may_be_uvicorns = readers.is_some() && has_app && !gunicorn.is_plainly_in_use();
    if may_be_uvicorns {
        uvicorn.read_variables()?;
    }
    let is_uvicorns = may_be_uvicorns && uvicorn.is_in_use();
    if is_uvicorns && let Some(path) = gunicorn.take_log_config() {
        uvicorn.add_log_config(path);
    }
    match readers {
        Some(readers) if runs_python => {
            uvicorn.tell_python(readers.uvicorn, &typed)?;
            gunicorn.run_file(&typed)?;
        }
        Some(_) => resolved.is_partial = gunicorn.has_file(),
        None => uvicorn.refuse_python_options()?,
    }
    resolved.is_gunicorn = gunicorn.has_file();
    resolved.file = toml.map(Path::to_owned).or_else(|| gunicorn.path());

    let of_gunicorn = gunicorn.finish(&command, typed.iter().chain(&own_variables))?;
    resolved.warnings = of_gunicorn.warnings;
    let of_uvicorn = uvicorn.finish(&typed, &mut resolved.warnings)?;
    (resolved.is_factory, resolved.names_folders) =
        (of_uvicorn.is_factory, of_uvicorn.names_folders);
    let mut customary = variables::customary(&command);
    let mut by_default = of_gunicorn.by_default;
    if is_uvicorns {
        // It listens on loopback, whatever `PORT` says.
        customary.retain(|given| key(given.setting) != "bind");
        by_default = uvicorn.habits(own().chain(&of_uvicorn.in_variables))?;
    }

    let settled = of_uvicorn.in_flags.iter().chain(&typed).map(|given| given.setting).collect();
    let lower =
        [of_gunicorn.in_flags, own_variables, of_uvicorn.in_variables, of_gunicorn.in_variable];
    let lower =
        lower.into_iter().chain(of_gunicorn.in_file).chain([in_toml, customary, by_default]);
    let flags =
        [flags_of(&of_uvicorn.in_flags)?, unsettled_flags(&command, settled, lower)?].concat();
    // Of a flag that is given twice, the last counts.
    let end = resolved.args.iter().position(|word| word == "--").unwrap_or(resolved.args.len());
    resolved.args.splice(end..end, flags_of(&of_uvicorn.above_all)?);
    let after_name = resolved.args.len().min(1);
    resolved.args.splice(after_name..after_name, flags);
    Ok(resolved)
}

/// Whether `args` are right for `command`, if gunicorn's and uvicorn's flags are allowed too.
pub fn would_parse(command: &Command, args: &[OsString], readers: Option<Readers>) -> bool {
    let reader = readers.map(|readers| readers.gunicorn);
    let own = Uvicorn::take_flags(command, args)
        .and_then(|(args, _)| Gunicorn::take_flags(command, &args, reader));
    own.is_ok_and(|(args, _)| command.clone().try_get_matches_from(args).is_ok())
}

/// Each setting that is not `settled` yet, from the first of `sources` that has it.
fn unsettled_flags<'c>(
    command: &Command,
    mut settled: Vec<&'c Arg>,
    sources: impl IntoIterator<Item = Vec<Given<'c>>>,
) -> anyhow::Result<Vec<OsString>> {
    let mut flags = Vec::new();
    for mut source in sources {
        source.retain(|given| !settled.iter().any(|arg| overrules(command, arg, given.setting)));
        flags.extend(flags_of(&source)?);
        settled.extend(source.iter().map(|given| given.setting));
    }
    Ok(flags)
}

fn flags_of(source: &[Given<'_>]) -> anyhow::Result<Vec<OsString>> {
    let flags =
        |given: &Given| given.flags().with_context(|| format!("cannot use {}", given.place));
    Ok(source.iter().map(flags).collect::<anyhow::Result<Vec<_>>>()?.concat())
}

/// Prints what `A`'s flags came to, as a file that `--config` reads.
pub fn print<A: clap::Args>(matches: &ArgMatches, server: &Settings) -> anyhow::Result<()> {
    let mut out = std::io::stdout().lock();
    for setting in settings(&command_of::<A>()) {
        let key = key(setting);
        let values = match key {
            "workers" => vec![server.worker_count().to_string()],
            "bind" => server.binds().iter().map(ToString::to_string).collect(),
            _ => {
                values(setting, matches).iter().map(|text| text.to_string_lossy().into()).collect()
            }
        };
        match file::value(setting, &values) {
            // This goes to logs of deployments, and into reports of faults.
            Some(_) if key == "keyfile-password" => writeln!(out, "# {key} is set, and not shown")?,
            Some(value) => writeln!(out, "{key} = {value}")?,
            None => writeln!(out, "# {key} is not set")?,
        }
    }
    for (warning, help) in server.warnings() {
        eprintln!("warning: {warning}\n  help: {help}");
    }
    Ok(())
}
