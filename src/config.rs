//! Settings from variables and a file.
//!
//! The flags are the one definition of the settings. What the other sources say is turned into
//! flags, so it has the same names, forms and checks.

mod file;
mod gunicorn;
mod variables;

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, anyhow, bail};
use clap::error::{ContextKind, ErrorKind};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};

use crate::Settings;

#[derive(clap::Args)]
#[group(id = "configuration")]
// A wrapper script gives its defaults first, and its caller's flags after them.
#[command(args_override_self = true)]
pub(crate) struct Args {
    /// Read settings from this TOML file, again at each reload
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Print the settings as TOML, and exit
    #[arg(long, alias = "print-config")]
    pub(crate) check_config: bool,
}

/// What one source says of one setting.
struct Given<'c> {
    setting: &'c Arg,
    values: Vec<OsString>,
    /// Where it says so, for an error.
    place: String,
}

/// The flags to add to `args`, which start with the command's name, for what they leave unsaid.
pub(crate) fn flags_from_elsewhere(
    command: &Command,
    args: &[OsString],
) -> anyhow::Result<Vec<OsString>> {
    let typed = match command.clone().try_get_matches_from(args) {
        Ok(typed) => typed,
        Err(error) => {
            let flag = error.get(ContextKind::InvalidArg).map(ToString::to_string);
            if let Some(text) =
                flag.filter(|flag| flag.starts_with('-')).and_then(|flag| gunicorn::explain(&flag))
            {
                let text = text.replace('\n', "\n  ") + "\n";
                bail!(clap::Error::raw(ErrorKind::UnknownArgument, text));
            }
            // Other bad flags, and `--help`, are for the real parse to deal with.
            return Ok(Vec::new());
        }
    };
    let mut command = command.clone();
    command.build();

    let path = (typed.get_one::<PathBuf>("config").cloned()).or_else(|| {
        std::env::var_os("COLDFORK_CONFIG").filter(|path| !path.is_empty()).map(Into::into)
    });
    let in_file = path.map(|path| file::read(&path, &command)).transpose()?.unwrap_or_default();
    let sources = [variables::own(&command)?, in_file, variables::customary(&command)];

    let mut settled: Vec<&Arg> = settings(&command).filter(|arg| was_typed(arg, &typed)).collect();
    let mut flags = Vec::new();
    for mut source in sources {
        source.retain(|given| !settled.iter().any(|arg| overrules(&command, arg, given.setting)));
        for given in source {
            flags.extend(given.flags().with_context(|| format!("cannot use {}", given.place))?);
            settled.push(given.setting);
        }
    }
    Ok(flags)
}

/// The flags of `A` that were typed, to give to another process.
pub(crate) fn forwarded<A: clap::Args>(matches: &ArgMatches) -> Vec<OsString> {
    let command = command_of::<A>();
    let typed = settings(&command).filter(|arg| was_typed(arg, matches));
    typed.flat_map(|arg| values(arg, matches).into_iter().map(|value| flag(arg, value))).collect()
}

/// Prints what `A`'s flags came to, as a file that `--config` reads.
pub(crate) fn print<A: clap::Args>(matches: &ArgMatches, server: &Settings) -> anyhow::Result<()> {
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
            Some(value) => writeln!(out, "{key} = {value}")?,
            None => writeln!(out, "# {key} is not set")?,
        }
    }
    Ok(())
}

impl Given<'_> {
    fn flags(&self) -> anyhow::Result<Vec<OsString>> {
        if !self.setting.get_action().takes_values() {
            return match self.values.first().and_then(|value| value.to_str()) {
                Some("true" | "1" | "yes" | "on") => Ok(vec![flag(self.setting, OsString::new())]),
                Some("false" | "0" | "no" | "off") => Ok(Vec::new()),
                _ => bail!("it is a switch\nhelp: give true or false"),
            };
        }
        // Alone, so that the error is about this value, and can say where it came from.
        let alone = Arg::new("value").long(key(self.setting).to_owned()).action(ArgAction::Append);
        let alone = (alone.value_parser(self.setting.get_value_parser().clone()))
            .value_delimiter(self.setting.get_value_delimiter())
            .ignore_case(self.setting.is_ignore_case_set());
        let check = self.values.iter().map(|value| flag(&alone, value.clone()));
        let command =
            Command::new("").no_binary_name(true).disable_help_flag(true).arg(alone.clone());
        command.try_get_matches_from(check).map_err(|error| {
            let text = error.to_string().replace(" <value>'", "'");
            let lines = text.trim_start_matches("error: ").lines().map(str::trim);
            anyhow!(lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join("\n"))
        })?;
        Ok(self.values.iter().map(|value| flag(self.setting, value.clone())).collect())
    }
}

fn command_of<A: clap::Args>() -> Command {
    let mut command = A::augment_args(Command::new(""));
    command.build();
    command
}

/// The arguments that a variable or a key can stand for.
fn settings(command: &Command) -> impl Iterator<Item = &Arg> {
    let is_setting =
        |arg: &&Arg| !["help", "version", "config", "check-config"].contains(&key(arg));
    command.get_arguments().filter(is_setting)
}

fn key(setting: &Arg) -> &str {
    setting.get_long().unwrap_or(setting.get_id().as_str())
}

/// The setting called `name`, in any case and with `-` or `_`. Or else the nearest, and how far.
fn look_up<'c>(command: &'c Command, name: &str) -> Result<&'c Arg, (&'c str, usize)> {
    let name = name.to_lowercase().replace('_', "-");
    let is_it =
        |arg: &&Arg| key(arg) == name || arg.get_all_aliases().is_some_and(|a| a.contains(&&*name));
    settings(command).find(is_it).ok_or_else(|| {
        let likeness = |key: &&str| (strsim::jaro_winkler(key, &name) * 1e6) as u32;
        let nearest = settings(command).map(key).max_by_key(likeness).unwrap_or_default();
        (nearest, strsim::damerau_levenshtein(nearest, &name))
    })
}

fn is_repeatable(setting: &Arg) -> bool {
    matches!(setting.get_action(), ArgAction::Append)
}

fn was_typed(setting: &Arg, matches: &ArgMatches) -> bool {
    matches.value_source(setting.get_id().as_str()) == Some(ValueSource::CommandLine)
}

/// `--records` on the command line overrules `data` in a file, as it does `records`.
fn overrules(command: &Command, higher: &Arg, lower: &Arg) -> bool {
    let excludes = |one, other: &Arg| command.get_arg_conflicts_with(one).contains(&other);
    higher == lower || excludes(higher, lower) || excludes(lower, higher)
}

fn values(setting: &Arg, matches: &ArgMatches) -> Vec<OsString> {
    matches.get_raw(setting.get_id().as_str()).into_iter().flatten().map(Into::into).collect()
}

fn flag(setting: &Arg, value: OsString) -> OsString {
    match setting.get_long() {
        None => value,
        Some(long) if !setting.get_action().takes_values() => format!("--{long}").into(),
        Some(long) => [format!("--{long}=").into(), value].into_iter().collect(),
    }
}
