//! How a Python program was started, so that a cure can be a line to paste.

use std::path::Path;

use crate::{Cause, Runtime};

/// A longer line is abbreviated.
const LONGEST_COMMAND: usize = 1000;

/// How many late imports a cure names.
const IMPORTS_NAMED: usize = 3;

/// What is known of a typical worker.
#[derive(Default)]
pub(crate) struct Worker<'a> {
    pub(crate) name: &'a str,
    pub(crate) arguments: &'a [String],
    /// `None` unless its heap was read.
    pub(crate) late_imports: Option<&'a [String]>,
    pub(crate) imports_coldfork: bool,
}

pub(crate) struct Launch<'a> {
    worker: Worker<'a>,
    /// The words of the command that started the tree.
    words: &'a [String],
}

impl<'a> Launch<'a> {
    pub(crate) fn of(command: &'a [String], worker: Worker<'a>) -> Self {
        // The kernel puts the interpreter before an installed script, as in `bin/python bin/gunicorn`.
        let words = match command {
            [python, script, ..] if is_installed_beside(script, python) => &command[1..],
            all => all,
        };
        Self { worker, words }
    }

    pub(crate) fn cure(&self, cause: Cause) -> String {
        let is_served = self.worker.name.starts_with("coldfork");
        let is_frozen = self.worker.imports_coldfork;
        match cause {
            Cause::NotPreloaded => self.preloading(is_served),
            Cause::ReferenceCounts | Cause::Collector | Cause::Allocator if is_served => {
                "Serve with `--mode immortal` and `--seal on`, which are the defaults. If they are \
                 set, warm the master with `--warm-up` or `--refork-after`."
                    .to_owned()
            }
            Cause::ReferenceCounts | Cause::Collector | Cause::Allocator if is_frozen => {
                format!(
                    "{} If it calls `coldfork.freeze()` already, do that last before the fork.",
                    cause.cure(Runtime::CPython, &self.command(&[]))
                )
            }
            Cause::NewMemory if self.is_gunicorn() && !self.has("--max-requests") => format!(
                "Bound the cache or fix the leak, or build the data before the fork. Until then, \
                 recycle workers: `{}`. No freeze helps here.",
                self.command(&["--max-requests", "1000"])
            ),
            _ => cause.cure(Runtime::CPython, &self.command(&[])),
        }
    }

    fn preloading(&self, is_served: bool) -> String {
        let started_by = |method| self.worker.arguments.iter().any(|it| it.contains(method));
        let late = self.late_imports();
        if self.runs("uvicorn") || self.runs("granian") || self.runs("hypercorn") {
            let app = self.app().unwrap_or("MODULE:APP");
            return format!("This server cannot preload. `coldfork serve {}` does.", quoted(app));
        }
        if started_by("multiprocessing.spawn") || started_by("multiprocessing.forkserver") {
            return format!(
                "Load the data in the parent, call `multiprocessing.set_start_method(\"fork\")`, \
                 and start it as `coldfork run -- {}`.",
                self.command(&[])
            );
        }
        if self.is_gunicorn_without_preload() {
            return format!("Start it as `coldfork run -- {}`.", self.command(&["--preload"]));
        }
        if is_served && self.has("--no-preload") {
            return "Leave out `--no-preload`.".to_owned();
        }
        if late.is_empty() {
            return Cause::NotPreloaded.cure(Runtime::CPython, &self.command(&[]));
        }
        let import = format!("`import {}`", late[..late.len().min(IMPORTS_NAMED)].join(", "));
        match is_served {
            true => format!("Add {import} to the app's module, or let `--refork-after` do it."),
            false => format!(
                "Add {import} to code that runs before the fork, and start it as \
                 `coldfork run -- {}`.",
                self.command(&[])
            ),
        }
    }

    /// A configuration file may preload, and then the app's module is no late import.
    pub(crate) fn is_gunicorn_without_preload(&self) -> bool {
        let module = self.app().and_then(|app| app.split(':').next());
        let is_late = |module| self.late_imports().iter().any(|it| it == module);
        let is_loaded_late = self.worker.late_imports.is_none() || module.is_none_or(is_late);
        self.is_gunicorn() && !self.has("--preload") && is_loaded_late
    }

    /// For a shell, with `extra` words at its end, and without a `coldfork run` at its start.
    pub(crate) fn command(&self, extra: &[&str]) -> String {
        let words = self.words.iter().map(String::as_str).chain(extra.iter().copied());
        let line = Vec::from_iter(words.map(quoted)).join(" ");
        // Text from a heap may have been cut short, and a backtick would end the code in a sentence.
        let is_unsafe = |it: char| it.is_control() || "`…\u{fffd}".contains(it);
        let is_secret = self.words.iter().any(|word| may_be_secret(word));
        if line.len() > LONGEST_COMMAND
            || line.contains(is_unsafe)
            || is_secret
            || self.words.is_empty()
        {
            return [&["COMMAND"], extra].concat().join(" ");
        }
        line
    }

    fn late_imports(&self) -> &[String] {
        self.worker.late_imports.unwrap_or_default()
    }

    /// The word of the form `module:attribute`.
    fn app(&self) -> Option<&str> {
        let is_name = |it: &str| it.starts_with(|it: char| it.is_alphabetic() || it == '_');
        let is_app = |word: &&str| {
            word.split_once(':').is_some_and(|(module, attribute)| {
                is_name(module) && is_name(attribute) && module != "unix" && module != "python"
            })
        };
        self.words.iter().rev().map(String::as_str).find(is_app)
    }

    fn is_gunicorn(&self) -> bool {
        self.runs("gunicorn")
    }

    /// Whether it is this script, or this module after `python -m`.
    pub(crate) fn runs(&self, program: &str) -> bool {
        self.words.iter().take(4).any(|word| word.rsplit('/').next() == Some(program))
    }

    pub(crate) fn has(&self, flag: &str) -> bool {
        self.words.iter().any(|word| word.split('=').next() == Some(flag))
    }
}

fn is_installed_beside(script: &str, python: &str) -> bool {
    let (script, python) = (Path::new(script), Path::new(python));
    python.is_absolute() && script.parent() == python.parent() && script.extension().is_none()
}

/// Reports are passed around, so they leave out a command that seems to carry a password.
fn may_be_secret(word: &str) -> bool {
    let has_credentials = word.split_once("://").is_some_and(|(_, rest)| rest.contains('@'));
    let (name, value) = word.split_once('=').unzip();
    let name = name.unwrap_or(word).to_lowercase();
    let is_setting = value.is_some() || word.starts_with('-');
    has_credentials
        || is_setting
            && ["passw", "secret", "token", "_key", "-key"].iter().any(|it| name.contains(it))
}

fn quoted(word: &str) -> String {
    let is_plain = |it: char| it.is_alphanumeric() || "%+,-./:=@_".contains(it);
    match !word.is_empty() && word.chars().all(is_plain) {
        true => word.to_owned(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cure(cause: Cause, words: &[&str]) -> String {
        let command = Vec::from_iter(words.iter().map(ToString::to_string));
        Launch::of(&command, Worker::default()).cure(cause)
    }

    #[test]
    fn a_command_is_quoted_for_a_shell_or_left_out() {
        let gunicorn = ["/v/bin/python", "/v/bin/gunicorn", "app:make('a b')"];
        assert_eq!(
            cure(Cause::NotPreloaded, &gunicorn),
            r"Start it as `coldfork run -- /v/bin/gunicorn 'app:make('\''a b'\'')' --preload`."
        );
        for script in
            ["import os\nos.fork()", "`id`", &"x".repeat(2000), "redis://:pw@cache", "API_KEY=1"]
        {
            let cure = cure(Cause::ReferenceCounts, &["python", "-c", script]);
            assert!(cure.contains("`coldfork run -- COMMAND`"), "{cure}");
        }
    }

    #[test]
    fn a_server_that_cannot_preload_is_not_told_to() {
        let words = ["python", "-m", "uvicorn", "shop.asgi:app", "--workers", "4"];
        assert!(cure(Cause::NotPreloaded, &words).contains("`coldfork serve shop.asgi:app`"));
    }
}
