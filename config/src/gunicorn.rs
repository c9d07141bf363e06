//! gunicorn's settings, from its flags, `GUNICORN_CMD_ARGS` and its Python file.
//!
//! `table` says what becomes of each one, and `convert` has those that change their form. `own`
//! takes our own settings from the same file.

mod convert;
mod own;
mod table;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail};
use clap::Command;

use self::table::SETTINGS;
pub(super) use self::table::explain;
pub use self::table::for_python;
use super::foreign::{self, Choice};
pub use super::outcome::Values;
use super::outcome::Warnings;
use super::setting::{Given, key};
use super::table::Rule;
use super::uvicorn;

const VARIABLE: &str = "GUNICORN_CMD_ARGS";
const LOG_CONFIG: &str = "logconfig";
const USUAL_FILE: &str = "gunicorn.conf.py";
/// gunicorn opens these after it has entered `chdir`, where we open them before.
const PATHS: [&str; 7] =
    ["pid", "log-file", "access-logfile", "certfile", "keyfile", "ca-certs", "reload-extra-file"];

/// Runs a configuration file, if one is named, and returns what it sets. It also takes the values
/// of gunicorn's flags, some of which only Python can honour, and the names of our `own` settings.
/// An option of a subclass of `UvicornWorker` comes back as `uvicorn.NAME`.
pub type Reader = fn(file: Option<&str>, flags: &Values, own: &[String]) -> anyhow::Result<Values>;

/// Whether `--config` names a gunicorn file.
pub(super) fn is_python(location: &Path) -> bool {
    let text = location.to_string_lossy();
    let name = location.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let has_its_name = name.starts_with("gunicorn") && !name.ends_with(".toml");
    has_its_name
        || name.ends_with(".py")
        || text.starts_with("python:")
        || text.starts_with("file:")
}

/// What the three sources say, in gunicorn's terms.
#[derive(Default)]
pub(super) struct Gunicorn<'c> {
    reader: Option<Reader>,
    file: Option<String>,
    in_flags: Values,
    in_variable: Values,
    /// The flags in the variable that are ours too.
    own_in_variable: Vec<Given<'c>>,
    in_file: Values,
    warnings: Warnings,
}

/// The same in our terms.
pub(super) struct Translated<'c> {
    pub(super) in_flags: Vec<Given<'c>>,
    pub(super) in_variable: Vec<Given<'c>>,
    /// The options of the worker's class, gunicorn's settings, and ours, in that order of priority.
    pub(super) in_file: [Vec<Given<'c>>; 3],
    /// Where they count on a default of gunicorn's that is not ours.
    pub(super) by_default: Vec<Given<'c>>,
    pub(super) warnings: Warnings,
}

impl<'c> Gunicorn<'c> {
    /// Takes gunicorn's flags out of `words`, and returns the rest too. Without a `reader` there is
    /// no Python app to move, and they only get advice.
    pub(super) fn take_flags(
        command: &Command,
        words: &[OsString],
        reader: Option<Reader>,
    ) -> anyhow::Result<(Vec<OsString>, Self)> {
        let words = &with_proxy_protocol_joined(words);
        let refusal = if reader.is_some() { |_: &str| None } else { explain };
        let (left, flags) = foreign::take(command, words, &SETTINGS, refusal)?;
        Ok((left, Self { reader, in_flags: by_name(flags), ..Self::default() }))
    }

    pub(super) fn read_variable(&mut self, command: &'c Command) -> anyhow::Result<()> {
        let Some(line) = std::env::var(VARIABLE).ok().filter(|_| self.reader.is_some()) else {
            return Ok(());
        };
        let unusable = |error: &dyn std::fmt::Display| {
            let text = error.to_string();
            let text =
                text.trim_start_matches("error: ").split("\nUsage:").next().unwrap_or_default();
            let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
            anyhow!(lines.collect::<Vec<_>>().join("\n")).context(format!("cannot use {VARIABLE}"))
        };
        // As in Python's `shlex.split`, a `#` starts no comment.
        let words = shlex::split(&line.replace('#', "\0"))
            .ok_or_else(|| unusable(&"a quote is not closed"))?;
        let words: Vec<OsString> =
            words.iter().map(|word| word.replace('\0', "#").into()).collect();
        let (left, flags) =
            foreign::take(command, &words, &SETTINGS, |_| None).map_err(|e| unusable(&e))?;
        let left = [OsString::new()].into_iter().chain(left);
        let own = command.clone().try_get_matches_from(left).map_err(|e| unusable(&e))?;
        self.file = own.get_one::<PathBuf>("config").map(|path| path.to_string_lossy().into());
        self.own_in_variable = Given::all_typed(command, &own, VARIABLE);
        self.in_variable = by_name(flags);
        Ok(())
    }

    /// `--config` overrules a file that the variable names, whether it is `python` or TOML.
    pub(super) fn choose_file(
        &mut self,
        python: Option<&Path>,
        is_toml: bool,
    ) -> anyhow::Result<()> {
        if python.is_some() || is_toml {
            self.file = python.map(|location| location.to_string_lossy().into());
        } else if self.file.is_none() && self.reader.is_some() && Path::new(USUAL_FILE).exists() {
            let warning = format!("./{USUAL_FILE} is not read, because it is not named");
            self.warnings.push((warning, format!("add -c {USUAL_FILE}")));
        }
        if let (Some(file), None) = (&self.file, self.reader) {
            bail!(
                "{file} is Python, which this program cannot run\n\
                 help: use the `coldfork` of the Python package, or a TOML file: --check-config prints one"
            );
        }
        Ok(())
    }

    pub(super) fn has_file(&self) -> bool {
        self.file.is_some()
    }

    pub(super) fn path(&self) -> Option<PathBuf> {
        let file = self.file.as_deref().filter(|file| !file.starts_with("python:"))?;
        Some(file.strip_prefix("file:").unwrap_or(file).into())
    }

    /// Whether the settings are written for gunicorn, and so count on its defaults.
    fn is_in_use(&self) -> bool {
        self.is_plainly_in_use() || !self.in_flags.is_empty()
    }

    /// Whether they are so for any reason but `--log-config`, which uvicorn has too.
    pub(super) fn is_plainly_in_use(&self) -> bool {
        let has_variable = !self.in_variable.is_empty() || !self.own_in_variable.is_empty();
        self.has_file() || has_variable || self.in_flags.iter().any(|it| it.0 != LOG_CONFIG)
    }

    /// Gives up that flag, and returns its value.
    pub(super) fn take_log_config(&mut self) -> Option<String> {
        self.in_flags.extract_if(.., |it| it.0 == LOG_CONFIG).last().map(|it| it.1.concat())
    }

    /// `typed` may say where the modules are that the settings name.
    pub(super) fn run_file(&mut self, typed: &[Given<'_>]) -> anyhow::Result<()> {
        let Some(read) = self.reader.filter(|_| self.is_in_use()) else { return Ok(()) };
        let mut flags = [&*self.in_variable, &self.in_flags].concat();
        for given in self.own_in_variable.iter().chain(typed) {
            if let name @ ("chdir" | "pythonpath") = key(given.setting) {
                let folders = given.values.iter().map(|it| it.to_string_lossy().into());
                flags.push((name.into(), folders.collect()));
            }
        }
        self.in_file = read(self.file.as_deref(), &flags, &own::names())?;
        Ok(())
    }

    /// Translates it all. `higher` has the settings that overrule it, which may include `--chdir`.
    pub(super) fn finish<'h>(
        mut self,
        command: &'c Command,
        higher: impl Iterator<Item = &'h Given<'h>>,
    ) -> anyhow::Result<Translated<'c>> {
        let is_in_use = self.is_in_use();
        let (flags, variable) = (self.in_flags.clone(), self.in_variable.clone());
        // A setting that is overruled is not refused, so a flag can make a file usable.
        let without = |values: &Values, higher: &[&Values]| -> Values {
            let is_kept = |name: &String| !higher.iter().copied().flatten().any(|it| it.0 == *name);
            values.iter().filter(|(name, _)| is_kept(name)).cloned().collect()
        };
        let mut file = without(&self.in_file, &[&flags, &variable]);
        let higher: Vec<_> = higher.collect();
        let above_file = || higher.iter().copied().chain(&self.own_in_variable);
        if above_file().any(|given| key(given.setting).ends_with("preload")) {
            file.retain(|(name, _)| name != "preload_app");
        }
        // gunicorn's sample file has such a hook, which nothing calls on a plain connection.
        let has_tls = above_file().any(|given| key(given.setting) == "certfile")
            || file.iter().any(|(name, values)| name == "certfile" && values != &[""]);
        file.retain(|(name, _)| has_tls || !["ssl_context", "ciphers"].contains(&&**name));
        let (variable, source) =
            (without(&variable, &[&flags]), self.file.clone().unwrap_or_default());

        let in_flags = self.translate(command, &flags, "on the command line")?;
        let mut in_variable = self.translate(command, &variable, &format!("in {VARIABLE}"))?;
        in_variable.append(&mut self.own_in_variable);
        let mut in_file = self.translate(command, &file, &format!("in {source}"))?;
        let mut own = own::given(command, &file, &source, &mut self.warnings)?;
        let of_class = file
            .iter()
            .filter_map(|(name, values)| Some((name.strip_prefix("uvicorn.")?, &values[..])));
        let of_class = uvicorn::of_worker_class(command, of_class, &mut self.warnings)?;

        let mut all = higher.iter().copied().chain(&in_variable).chain(&in_file);
        let threads = all.find(|given| key(given.setting) == "threads");
        let is_gthread = threads.is_some_and(|given| given.values != ["1"])
            || names_gthread([&flags, &variable, &file]);

        let chdir = |given: &Given| {
            given.values.last().filter(|_| key(given.setting) == "chdir").map(PathBuf::from)
        };
        let folder = higher
            .into_iter()
            .find_map(chdir)
            .or_else(|| in_variable.iter().chain(&in_file).find_map(chdir));
        if let Some(folder) = folder {
            in_variable
                .iter_mut()
                .chain(&mut in_file)
                .chain(&mut own)
                .for_each(|given| start_from(&folder, given));
        }
        let defaults = [
            // An app that keeps its state in memory may count on having one worker.
            (self.has_file(), "workers", "1"),
            (is_in_use, "forwarder-headers", "SCRIPT_NAME,PATH_INFO"),
            (is_in_use && is_gthread, "long-requests", "true"),
        ];
        let by_default = (defaults.into_iter().filter(|&(applies, ..)| applies))
            .map(|(_, name, value)| Given::named(command, name, [value], &source))
            .collect::<Result<_, _>>()?;
        let in_file = [of_class, in_file, own];
        Ok(Translated { in_flags, in_variable, in_file, by_default, warnings: self.warnings })
    }

    fn translate(
        &mut self,
        command: &'c Command,
        values: &Values,
        source: &str,
    ) -> anyhow::Result<Vec<Given<'c>>> {
        let mut given = Vec::new();
        for (name, values) in values {
            let Some(entry) = SETTINGS.by_name(name) else { continue };
            // To gunicorn, an empty value is one that is not set.
            if !(matches!(entry.rule, Rule::Same(_)) && values.join(",").is_empty()) {
                let place = format!("{name} {source}");
                given.extend(entry.translate(command, values, &place, &mut self.warnings)?);
            }
        }
        Ok(given)
    }
}

/// `--proxy-protocol` was once only a switch, so the app's name may follow it.
fn with_proxy_protocol_joined(words: &[OsString]) -> Vec<OsString> {
    let join = |(at, word): (usize, &OsString)| {
        let is_bare = word == "--proxy-protocol" && words.get(at + 1).is_some_and(foreign::is_app);
        if is_bare { "--proxy-protocol=auto".into() } else { word.clone() }
    };
    words.iter().enumerate().map(join).collect()
}

fn names_gthread(sources: [&Values; 3]) -> bool {
    let mut all = sources.into_iter().flatten();
    all.any(|(name, values)| name == "worker_class" && values.concat().contains("gthread"))
}

fn by_name(flags: Vec<Choice>) -> Values {
    flags.into_iter().map(|flag| (flag.entry.name.into(), flag.values)).collect()
}

/// Makes the relative paths of `given` start from `folder`.
fn start_from(folder: &Path, given: &mut Given<'_>) {
    let key = key(given.setting);
    for value in &mut given.values {
        if PATHS.contains(&key) && value != "-" {
            *value = folder.join(&*value).into();
        } else if key == "bind"
            && let Some(path) = value.to_str().and_then(|address| address.strip_prefix("unix:"))
        {
            let path = folder.join(path.strip_prefix("//").unwrap_or(path));
            *value = [OsString::from("unix:"), path.into()].into_iter().collect();
        }
    }
}
