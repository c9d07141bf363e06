//! How a Python program was started, so that a cure can be a line to paste.

use std::path::Path;

use crate::{Cause, Runtime};

/// A longer line is abbreviated.
const LONGEST_COMMAND: usize = 1000;

/// How many of the app's own late imports a cure names.
const IMPORTS_NAMED: usize = 4;

const FREEZE_BY_HAND: &str = "Call `coldfork.freeze()` at the end of the app's module.";

/// What is known of a typical worker.
#[derive(Default)]
pub(crate) struct Worker<'a> {
    pub(crate) name: &'a str,
    pub(crate) arguments: &'a [String],
    /// `None` unless its heap was read.
    pub(crate) late_imports: Option<&'a [String]>,
    /// Those of them that hold most.
    pub(crate) large_imports: Vec<&'a str>,
    pub(crate) imports_coldfork: bool,
    pub(crate) imports_django: bool,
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
            _ if is_title(command) => &[],
            all => all,
        };
        Self { worker, words }
    }

    pub(crate) fn cure(&self, cause: Cause) -> String {
        let usual = cause.cure(Runtime::CPython, &self.command(&[]));
        match cause {
            Cause::NotPreloaded => self.preloading(),
            Cause::Rewritten | Cause::NewMemory if self.can_refork() => format!(
                "If it comes from warming up, `{}` shares it. Otherwise: {usual}",
                self.command(&["--refork-after", "auto"])
            ),
            Cause::NewMemory if self.is_gunicorn() && !self.has("--max-requests") => format!(
                "Bound the cache or fix the leak, or build the data before the fork. Until then, \
                 recycle workers: `{}`. No freeze helps here.",
                self.command(&["--max-requests", "1000"])
            ),
            _ if !cause.has_cure_of(Cause::ReferenceCounts) || self.needs_run() => usual,
            _ if self.is_served() => {
                "Serve with `--mode immortal` and `--seal on`, which are the defaults.".to_owned()
            }
            _ if self.forks_in_c() => FREEZE_BY_HAND.to_owned(),
            _ => format!(
                "{usual} If it is frozen already, these objects were made after the freeze, and \
                 must be made before it."
            ),
        }
    }

    /// Whether `coldfork run` would freeze what nothing freezes now.
    pub(crate) fn needs_run(&self) -> bool {
        !(self.worker.imports_coldfork || self.is_served() || self.forks_in_c())
    }

    fn preloading(&self) -> String {
        let started_by = |method| self.worker.arguments.iter().any(|it| it.contains(method));
        if ["uvicorn", "granian", "hypercorn"].iter().any(|it| self.runs(it)) {
            let app = self.app().unwrap_or("MODULE:APP");
            return format!("This server cannot preload. `coldfork serve {}` does.", quoted(app));
        }
        if self.is_gunicorn_without_preload() {
            return format!("Start it as `coldfork run -- {}`.", self.command(&["--preload"]));
        }
        if self.is_served() && self.has("--no-preload") {
            return "Leave out `--no-preload`.".to_owned();
        }
        let (modules, command) = (self.modules_to_preload(), self.command(&[]));
        let mut flags = String::new();
        if !modules.is_empty() {
            flags = format!(" --preload {}", modules.join(","));
        }
        if started_by("multiprocessing.spawn") {
            return format!(
                "Use `multiprocessing.set_start_method(\"fork\")`, and start it as \
                 `coldfork run{flags} -- {command}`."
            );
        }
        if started_by("multiprocessing.forkserver") && modules.is_empty() {
            return format!("Start it as `coldfork run --start-method fork -- {command}`.");
        }
        if self.can_refork() {
            return format!("Start it as `{}`.", self.command(&["--refork-after", "auto"]));
        }
        if modules.is_empty() {
            return Cause::NotPreloaded.cure(Runtime::CPython, &command);
        }
        let import = format!("`import {}` to the end of the app's module", modules.join(", "));
        // `--preload` imports before the program has set up Django, or its module path.
        let needs_setup = self.worker.imports_django
            || ["--chdir", "--pythonpath", "-c", "--config"]
                .iter()
                .any(|it| self.is_gunicorn() && self.has(it));
        match () {
            _ if self.is_served() => format!("Add {import}."),
            _ if self.forks_in_c() => {
                format!("Leave out `lazy-apps`, or else add {import}. {FREEZE_BY_HAND}")
            }
            _ if needs_setup => {
                format!("Add {import}, and start it as `coldfork run -- {command}`.")
            }
            _ => format!("Start it as `coldfork run{flags} -- {command}`."),
        }
    }

    /// The app's own modules come first, since it is they that import the others.
    fn modules_to_preload(&self) -> Vec<&str> {
        let package = |module: &'a str| module.split(['.', ':']).next();
        let app = self.app().and_then(package);
        let own = self.late_imports().iter().map(String::as_str).filter(|it| package(it) == app);
        let is_importable = |module: &&str| {
            let is_name = |it: &str| is_identifier(it) && !it.starts_with("__");
            module.split('.').all(is_name)
        };
        let mut modules = Vec::from_iter(own.filter(is_importable).take(IMPORTS_NAMED));
        for module in self.worker.large_imports.iter().copied().filter(is_importable) {
            if !modules.contains(&module) {
                modules.push(module);
            }
        }
        modules
    }

    pub(crate) fn is_served(&self) -> bool {
        self.worker.name.starts_with("coldfork")
    }

    fn can_refork(&self) -> bool {
        self.is_served() && !self.has("--refork-after") && !self.has("--no-preload")
    }

    /// `coldfork run` sees only the forks that Python makes.
    fn forks_in_c(&self) -> bool {
        ["uwsgi", "pyuwsgi"].iter().any(|it| self.runs(it) || self.worker.name == *it)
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

    fn late_imports(&self) -> &'a [String] {
        self.worker.late_imports.unwrap_or_default()
    }

    /// The word of the form `module:attribute`.
    fn app(&self) -> Option<&'a str> {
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

/// Whether a title such as `gunicorn: master [app]` has taken the command's place.
pub(crate) fn is_title(command: &[String]) -> bool {
    command.first().is_some_and(|it| it.contains([' ', '[']) && !Path::new(it).is_file())
}

fn is_identifier(word: &str) -> bool {
    word.starts_with(|it: char| !it.is_numeric())
        && word.chars().all(|it| it.is_alphanumeric() || it == '_')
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

pub(crate) fn quoted(word: &str) -> String {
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
    fn a_program_that_run_cannot_freeze_is_told_to_freeze_itself() {
        assert_eq!(cure(Cause::Collector, &["uwsgi", "--ini", "shop.ini"]), FREEZE_BY_HAND);
    }

    #[test]
    fn a_title_is_no_command() {
        for title in ["gunicorn: master [shop:app]", "[celeryd]", "shop worker 3"] {
            let cure = cure(Cause::Collector, &[title, "", ""]);
            assert!(cure.contains("`coldfork run -- COMMAND`"), "{cure}");
        }
        let program = tempfile::NamedTempFile::with_prefix("my python").unwrap();
        let path = program.path().to_str().unwrap();
        assert!(cure(Cause::Collector, &[path]).contains(&format!("run -- '{path}'`")));
    }

    #[test]
    fn a_server_that_cannot_preload_is_not_told_to() {
        let words = ["python", "-m", "uvicorn", "shop.asgi:app", "--workers", "4"];
        assert!(cure(Cause::NotPreloaded, &words).contains("`coldfork serve shop.asgi:app`"));
    }
}
