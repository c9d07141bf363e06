//! One setting: its flag, its names in other sources, and the value that a source gives it.

use std::ffi::OsString;

use anyhow::anyhow;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};

use crate::outcome::truth;

/// What one source says of one setting.
pub(super) struct Given<'c> {
    pub(super) setting: &'c Arg,
    pub(super) values: Vec<OsString>,
    /// Where it says so, for an error.
    pub(super) place: String,
}

impl<'c> Given<'c> {
    /// `values` for the flag called `name`, which not every kind of service has.
    pub(super) fn named(
        command: &'c Command,
        name: &str,
        values: impl IntoIterator<Item = impl Into<OsString>>,
        place: &str,
    ) -> anyhow::Result<Self> {
        let setting = look_up(command, name)
            .map_err(|_| anyhow!("{place} does not apply to this service\nhelp: leave it out"))?;
        let values = values.into_iter().map(Into::into).collect();
        Ok(Self { setting, values, place: place.into() })
    }

    /// What `matches` have from their command line.
    pub(super) fn all_typed(command: &'c Command, matches: &ArgMatches, place: &str) -> Vec<Self> {
        let typed = settings(command).filter(|setting| was_typed(setting, matches));
        typed
            .map(|setting| Self { setting, values: values(setting, matches), place: place.into() })
            .collect()
    }

    pub(super) fn flags(&self) -> anyhow::Result<Vec<OsString>> {
        if !self.setting.get_action().takes_values() {
            let is_on =
                truth(&Vec::from_iter(self.values.iter().map(|it| it.display().to_string())))?;
            return Ok(Vec::from_iter(is_on.then(|| flag(self.setting, OsString::new()))));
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
            let cause = lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");
            match form(self.setting) {
                "N" => {
                    anyhow!("{cause}\nhelp: give a whole number, such as {}", example(self.setting))
                }
                _ => anyhow!(cause),
            }
        })?;
        Ok(self.values.iter().map(|value| flag(self.setting, value.clone())).collect())
    }
}

pub(super) fn command_of<A: clap::Args>() -> Command {
    let mut command = A::augment_args(Command::new(""));
    command.build();
    command
}

/// The arguments that a variable or a key can stand for.
pub(super) fn settings(command: &Command) -> impl Iterator<Item = &Arg> {
    let is_setting =
        |arg: &&Arg| !["help", "version", "config", "check-config"].contains(&key(arg));
    command.get_arguments().filter(is_setting)
}

pub(super) fn key(setting: &Arg) -> &str {
    setting.get_long().unwrap_or(setting.get_id().as_str())
}

/// The setting called `name`, in any case and with `-` or `_`. Or else the nearest, and how far.
pub(super) fn look_up<'c>(command: &'c Command, name: &str) -> Result<&'c Arg, (&'c str, usize)> {
    let name = name.to_lowercase().replace('_', "-");
    let is_it =
        |arg: &&Arg| key(arg) == name || arg.get_all_aliases().is_some_and(|a| a.contains(&&*name));
    settings(command).find(is_it).ok_or_else(|| {
        let likeness = |key: &&str| (strsim::jaro_winkler(key, &name) * 1e6) as u32;
        let nearest = settings(command).map(key).max_by_key(likeness).unwrap_or_default();
        (nearest, strsim::damerau_levenshtein(nearest, &name))
    })
}

/// What `--help` calls the setting's value.
fn form(setting: &Arg) -> &str {
    let names = setting.get_value_names().filter(|_| setting.get_action().takes_values());
    names.and_then(<[_]>::first).map_or("", |name| name.as_str())
}

/// Whether it is either on or off.
pub(super) fn is_switch(setting: &Arg) -> bool {
    ["", "BOOL", "on|off"].contains(&form(setting))
}

/// Whether a value is one number, address or name, and so cannot be a list.
pub(super) fn is_single(setting: &Arg) -> bool {
    ["N", "SIZE", "TIME", "ADDRESS", "FILE", "DIR", "NAME", "MODE", "USER", "GROUP", "MODULE:APP"]
        .contains(&form(setting))
}

/// A value that is right for `setting`.
pub(super) fn example(setting: &Arg) -> String {
    let default = setting.get_default_values().first().map(|text| text.to_string_lossy());
    let text = match (default.as_deref().filter(|text| *text != "0"), form(setting)) {
        (_, "") => "true",
        (Some(default), _) => default,
        (None, "N") => "4",
        (None, "SIZE") => "256MiB",
        (None, "TIME") => "30s",
        (None, "ADDRESS") => "127.0.0.1:8000",
        (None, other) => other,
    };
    text.into()
}

pub(super) fn is_repeatable(setting: &Arg) -> bool {
    matches!(setting.get_action(), ArgAction::Append)
}

fn was_typed(setting: &Arg, matches: &ArgMatches) -> bool {
    matches.value_source(setting.get_id().as_str()) == Some(ValueSource::CommandLine)
}

/// `--records` on the command line overrules `data` in a file, as it does `records`.
pub(super) fn overrules(command: &Command, higher: &Arg, lower: &Arg) -> bool {
    let excludes = |one, other: &Arg| command.get_arg_conflicts_with(one).contains(&other);
    higher == lower || excludes(higher, lower) || excludes(lower, higher)
}

pub(super) fn values(setting: &Arg, matches: &ArgMatches) -> Vec<OsString> {
    matches.get_raw(setting.get_id().as_str()).into_iter().flatten().map(Into::into).collect()
}

fn flag(setting: &Arg, value: OsString) -> OsString {
    match setting.get_long() {
        None => value,
        Some(long) if !setting.get_action().takes_values() => format!("--{long}").into(),
        Some(long) => [format!("--{long}=").into(), value].into_iter().collect(),
    }
}

/// The flags of `A` that were typed, to give to another process.
pub fn forwarded<A: clap::Args>(matches: &ArgMatches) -> Vec<OsString> {
    let command = command_of::<A>();
    let typed = settings(&command).filter(|arg| was_typed(arg, matches));
    typed.flat_map(|arg| values(arg, matches).into_iter().map(|value| flag(arg, value))).collect()
}
