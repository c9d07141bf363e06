//! coldfork's own settings, in gunicorn's file.
//!
//! The file is a program, so a variable of its own may have a setting's name by chance.

use clap::{Arg, Command};
use coldfork_master::Settings;

use super::table::SETTINGS;
use crate::outcome::{Values, Warnings};
use crate::python;
use crate::setting::{Given, command_of, is_repeatable, key, settings};

/// Everyday words, which take any text, and for which gunicorn has a name of its own.
const LEFT_TO_THE_FILE: [&str; 5] = ["app", "env", "log_file", "name", "pid"];

/// The variables that stand for a setting of ours, and not of gunicorn's.
pub(super) fn names() -> Vec<String> {
    let commands = [command_of::<Settings>(), command_of::<python::Options>()];
    let keys = commands.iter().flat_map(settings).map(key).chain(["mode"]);
    let is_ours =
        |name: &String| SETTINGS.by_name(name).is_none() && !LEFT_TO_THE_FILE.contains(&&**name);
    keys.map(|key| key.replace('-', "_")).filter(is_ours).collect()
}

/// A value that its setting cannot have is the file's own business, and only gets a warning.
pub(super) fn given<'c>(
    command: &'c Command,
    in_file: &Values,
    file: &str,
    warnings: &mut Warnings,
) -> anyhow::Result<Vec<Given<'c>>> {
    let (names, mut all) = (names(), Vec::new());
    for (name, values) in in_file.iter().filter(|(name, _)| names.contains(name)) {
        let mut given = Given::named(command, name, values, &format!("{name} in {file}"))?;
        if !is_repeatable(given.setting) {
            given.values = vec![values.join(",").into()];
        }
        match given.flags().and_then(|_| check_address(given.setting, values)) {
            Ok(()) => all.push(given),
            Err(error) => warnings.push((
                format!("{} is not taken as a setting: {}", given.place, first_line(&error)),
                format!("see --{} in --help, or rename the variable", key(given.setting)),
            )),
        }
    }
    Ok(all)
}

/// Any word would pass for a host, and `admin` may well be a person.
fn check_address(setting: &Arg, values: &[String]) -> anyhow::Result<()> {
    anyhow::ensure!(key(setting) != "admin" || values.concat().contains(':'), "it has no port");
    Ok(())
}

fn first_line(error: &anyhow::Error) -> String {
    error.to_string().lines().next().unwrap_or_default().into()
}
