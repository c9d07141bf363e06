//! uvicorn's settings, from its flags and its `UVICORN_*` variables.
//!
//! `table` says what becomes of each one, and `convert` has those that change their form.

mod convert;
mod table;

use std::env;
use std::ffi::OsString;
use std::net::Ipv6Addr;
use std::path::Path;

use anyhow::{Context, bail};
use clap::Command;

use self::table::OPTIONS;
pub(super) use self::table::explain;
use super::foreign::{self, Choice, usage_error};
pub use super::outcome::Values;
use super::outcome::{Warnings, truth};
use super::setting::{Given, key};
use super::table::{Entry, Rule};

const PREFIX: &str = "UVICORN_";

/// Takes the options that only Python can honour. It may add to the environment.
pub type Reader = fn(&Values) -> anyhow::Result<()>;

impl Choice {
    fn is_flag(&self) -> bool {
        !self.place.starts_with(PREFIX)
    }

    fn is_on(&self) -> anyhow::Result<bool> {
        truth(&self.values).with_context(|| format!("cannot use {}", self.place))
    }
}

/// What the two sources say, in uvicorn's terms.
pub(super) struct Uvicorn<'c> {
    command: &'c Command,
    choices: Vec<Choice>,
}

/// The same in our terms.
#[derive(Default)]
pub(super) struct Translated<'c> {
    /// Overrules even our own flags.
    pub(super) above_all: Vec<Given<'c>>,
    pub(super) in_flags: Vec<Given<'c>>,
    pub(super) in_variables: Vec<Given<'c>>,
    pub(super) is_factory: bool,
    /// Whether `--reload` has been given its folders, in place of the app's.
    pub(super) names_folders: bool,
}

/// Whether a variable names the app.
pub(super) fn names_app() -> bool {
    env::var_os(format!("{PREFIX}APP")).is_some_and(|app| !app.is_empty())
}

impl<'c> Uvicorn<'c> {
    /// Takes uvicorn's flags out of `words`, and returns the rest too.
    pub(super) fn take_flags(
        command: &'c Command,
        words: &[OsString],
    ) -> anyhow::Result<(Vec<OsString>, Self)> {
        // Our `--access-log` takes a file, where uvicorn's stands alone.
        let respell = |(at, word): (usize, &OsString)| {
            let is_no_file = |next: &OsString| {
                foreign::is_app(next) || next != "-" && next.as_encoded_bytes().starts_with(b"-")
            };
            let is_switch = word == "--access-log" && words.get(at + 1).is_none_or(is_no_file);
            if is_switch { "--no-access-log=false".into() } else { word.clone() }
        };
        let words: Vec<_> = words.iter().enumerate().map(respell).collect();
        let (left, mut choices) = foreign::take(command, &words, &OPTIONS, |_| None)?;
        for flag in choices.iter_mut().filter(|flag| flag.place.starts_with("--no-")) {
            let is_off = truth(&flag.values).context(flag.place.clone())?;
            flag.values = vec![(!is_off).to_string()];
        }
        Ok((left, Self { command, choices }))
    }

    /// `--log-config`, which is gunicorn's flag too.
    pub(super) fn add_log_config(&mut self, path: String) {
        let entry = OPTIONS.by_name("log_config").expect("it is in the table");
        foreign::choose(&mut self.choices, entry, &path, "--log-config");
    }

    /// As click does: a flag overrules its variable, and an empty variable is not set.
    pub(super) fn read_variables(&mut self) -> anyhow::Result<()> {
        for entry in OPTIONS.0 {
            let place = format!("{PREFIX}{}", entry.name.to_uppercase());
            let text = match env::var(&place) {
                Err(env::VarError::NotUnicode(_)) => bail!("{place} is not UTF-8"),
                Ok(text) if !text.is_empty() && self.choice(entry.name).is_none() => text,
                _ => continue,
            };
            let values = match entry.name {
                "reload_dirs" => text.split(':').map(Into::into).collect(),
                _ if entry.is_repeatable() => text.split_whitespace().map(Into::into).collect(),
                _ => vec![text],
            };
            self.choices.push(Choice { entry, values, place });
        }
        Ok(())
    }

    pub(super) fn is_in_use(&self) -> bool {
        !self.choices.is_empty()
    }

    fn choice(&self, name: &str) -> Option<&Choice> {
        self.choices.iter().find(|choice| choice.entry.name == name)
    }

    /// Gives Python its share. `typed` may have the log's level, which applies to its loggers too.
    pub(super) fn tell_python(&self, read: Reader, typed: &[Given<'_>]) -> anyhow::Result<()> {
        if !self.is_in_use() {
            return Ok(());
        }
        let mut values = Values::new();
        for name in ["env_file", "log_config", "log_level"] {
            values.extend(self.choice(name).map(|choice| (name.into(), choice.values.clone())));
        }
        if let Some(choice) = self.choice("access_log") {
            values.push(("access_log".into(), vec![choice.is_on()?.to_string()]));
        }
        for given in typed.iter().filter(|given| key(given.setting) == "log-level") {
            let levels = given.values.iter().map(|level| level.to_string_lossy().into());
            values.push(("log_level".into(), levels.collect()));
        }
        read(&values)
    }

    /// Refuses what only Python can honour, for a service that has no Python app.
    pub(super) fn refuse_python_options(&self) -> anyhow::Result<()> {
        match self.choice("env_file") {
            Some(it) => bail!("{} applies only to a Python app\nhelp: leave it out", it.place),
            None => Ok(()),
        }
    }

    /// Translates it all. The flags add to those that were `typed`.
    pub(super) fn finish(
        &self,
        typed: &[Given<'c>],
        warnings: &mut Warnings,
    ) -> anyhow::Result<Translated<'c>> {
        let mut translated = Translated {
            is_factory: self.choice("factory").map_or(Ok(false), Choice::is_on)?,
            names_folders: self.choice("reload_dirs").is_some(),
            ..Translated::default()
        };
        for choice in &self.choices {
            let values = match choice.entry.name {
                "reload_includes" => &self.patterns(&choice.values),
                "reload" | "ws_per_message_deflate" => &vec![choice.is_on()?.to_string()],
                _ => &choice.values,
            };
            let given = choice.entry.translate(self.command, values, &choice.place, warnings)?;
            match choice.entry.name {
                // To have them off is to trust nobody, whoever is listed.
                "proxy_headers" => translated.above_all.extend(given),
                _ if choice.is_flag() => translated.in_flags.extend(given),
                _ => translated.in_variables.extend(given),
            }
        }
        // A flag for the port and a variable for the host make one address.
        let parts = || self.choices.iter().filter(|it| matches!(it.entry.rule, Rule::Address));
        if let Some(first) = parts().next() {
            if first.is_flag() && typed.iter().any(|given| key(given.setting) == "bind") {
                let flag = &first.place;
                return Err(usage_error(&format!("{flag} and --bind clash\nhelp: give only one")));
            }
            let place = parts().map(|part| &*part.place).collect::<Vec<_>>().join(" and ");
            let bind = Given::named(self.command, "bind", [self.address()], &place)?;
            if first.is_flag() { &mut translated.in_flags } else { &mut translated.in_variables }
                .push(bind);
        }
        Ok(translated)
    }

    fn address(&self) -> String {
        let value = |name| self.choice(name).map(|choice| choice.values.concat());
        let port = value("port").unwrap_or("8000".into());
        match (value("uds"), value("fd"), value("host").unwrap_or("127.0.0.1".into())) {
            (Some(path), ..) => format!("unix:{path}"),
            (_, Some(fd), _) => format!("fd://{fd}"),
            (.., host) if host.parse::<Ipv6Addr>().is_ok() => format!("[{host}]:{port}"),
            (.., host) => format!("{host}:{port}"),
        }
    }

    /// uvicorn's patterns match at any depth of the folders that it watches.
    fn patterns(&self, includes: &[String]) -> Vec<String> {
        let here = [".".to_owned()];
        let folders = self.choice("reload_dirs").map_or(&here[..], |choice| &choice.values);
        let within = |folder| includes.iter().map(move |it| Path::new(folder).join("**").join(it));
        folders.iter().flat_map(within).map(|path| path.to_string_lossy().into()).collect()
    }

    /// uvicorn's defaults where they are not ours. `given` is what the user has set.
    pub(super) fn habits<'g>(
        &self,
        mut given: impl Iterator<Item = &'g Given<'g>>,
    ) -> anyhow::Result<Vec<Given<'c>>> {
        let interface = given.find(|given| key(given.setting) == "interface");
        let is_wsgi = interface.is_some_and(|given| given.values == ["wsgi"]);
        let head_size = convert::HEAD_SIZE.to_string();
        let habits = [
            // An app that keeps its state in memory may count on it.
            ("workers", "1"),
            ("drain-on-int", "true"),
            // It waits for a startup of any length, and kills no worker for a blocked loop.
            ("timeout", "0"),
            ("load-timeout", "0"),
            ("max-uri-size", "63KiB"),
            ("max-header-size", &head_size),
            ("max-headers", "1000"),
        ];
        let habits = habits.into_iter().chain(is_wsgi.then_some(("threads", "10")));
        habits
            .map(|(name, it)| Given::named(self.command, name, [it], "uvicorn's defaults"))
            .collect()
    }
}

/// Translates the `CONFIG_KWARGS` of a subclass of `UvicornWorker`.
pub(super) fn of_worker_class<'c, 'v>(
    command: &'c Command,
    options: impl Iterator<Item = (&'v str, &'v [String])>,
    warnings: &mut Warnings,
) -> anyhow::Result<Vec<Given<'c>>> {
    let mut options: Vec<_> = options.collect();
    // The last flag counts.
    options.sort_by_key(|&(name, _)| name == "proxy_headers");
    let mut given = Vec::new();
    for (name, values) in options {
        let place = format!("{name} in the worker_class");
        match OPTIONS.by_name(name) {
            // gunicorn's own settings decide these.
            Some(
                Entry { rule: Rule::Address, .. } | Entry { name: "access_log" | "workers", .. },
            ) => {}
            Some(Entry { rule: Rule::InPython(_), .. }) | None => {
                bail!("cannot use {place}\nhelp: take it out of CONFIG_KWARGS, and do it in a hook")
            }
            Some(entry) => given.extend(entry.translate(command, values, &place, warnings)?),
        }
    }
    Ok(given)
}
