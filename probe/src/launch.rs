//! How a Python program was started, so that a cure can be a line to paste.

use std::path::Path;

use crate::web_server::{self, Imported, Surroundings};
use crate::{Cause, Runtime, Serves};

/// A longer line is abbreviated.
const LONGEST_COMMAND: usize = 1000;

/// How many of the app's own late imports a cure names.
const IMPORTS_NAMED: usize = 4;

const FREEZE_BY_HAND: &str = "Call `coldfork.freeze()` at the end of the app's module.";

const WEB_SERVERS: [&str; 6] = ["gunicorn", "uvicorn", "granian", "hypercorn", "uwsgi", "pyuwsgi"];

const NO_SAFE_COMMAND: &str = "No command is known to be safe. coldfork does not take all of this \
    server's settings, and loading the app before the server's own fork can change its answers. \
    Run fewer workers, or have each load less.";

const STILL_GROWING: &str = "`--watch` shows whether it still grows.";

/// A fork shares a connection, and loses a thread.
const IF_IT_CAN_BE_SHARED: &str = "Do so only if the imports leave no connection or thread behind.";

/// What is known of a typical worker.
#[derive(Default)]
pub(crate) struct Worker<'a> {
    pub(crate) name: &'a str,
    pub(crate) arguments: &'a [String],
    /// `None` unless its heap was read.
    pub(crate) late_imports: Option<&'a [String]>,
    /// Those of them that hold most.
    pub(crate) large_imports: Vec<&'a str>,
    pub(crate) imported: Imported,
    pub(crate) has_parents_socket: bool,
    /// Its server has tried to, or runs on gevent.
    pub(crate) cannot_refork: bool,
    /// Then nothing that it does after the load can be shared.
    pub(crate) has_fork_point: bool,
}

pub(crate) struct Launch<'a> {
    worker: Worker<'a>,
    /// The words of the command that started the tree.
    words: &'a [String],
    /// Those of the `coldfork serve` that can take its place.
    serving: Option<Vec<String>>,
}

impl<'a> Launch<'a> {
    pub(crate) fn of(
        command: &'a [String],
        worker: Worker<'a>,
        surroundings: &Surroundings,
        serves: Serves,
    ) -> Self {
        // The kernel puts the interpreter before an installed script, as in `bin/python bin/gunicorn`.
        let words = match command {
            [python, script, ..] if is_installed_beside(script, python) => &command[1..],
            _ if is_title(command) => &[],
            all => all,
        };
        let serving = web_server::replacement(words, surroundings, worker.imported, serves);
        Self { worker, words, serving }
    }

    /// The same launch, where more is known of its workers.
    pub(crate) fn with(&self, worker: Worker<'a>) -> Self {
        Self { worker, words: self.words, serving: self.serving.clone() }
    }

    pub(crate) fn cure(&self, cause: Cause) -> String {
        let usual = cause.cure_by(Runtime::CPython, &self.command(&[]), &self.freezing());
        match cause {
            Cause::NotPreloaded if self.is_served() || self.is_web_server() => self.serving_early(),
            Cause::NotPreloaded if self.starts_uvicorn() => {
                format!("Start it as `{}`, which serves in uvicorn's place.", self.freezing())
            }
            Cause::NotPreloaded => self.preloading(),
            Cause::Rewritten | Cause::NewMemory if self.is_served() => self.warming_up(),
            Cause::NewMemory if self.is_gunicorn() && !self.has("--max-requests") => format!(
                "Bound the cache or fix the leak, or build the data before the fork. Until then, \
                 recycle workers: `{}`. No freeze helps here.",
                self.command(&["--max-requests", "1000"])
            ),
            _ if !cause.has_cure_of(Cause::ReferenceCounts) || self.needs_run() => usual,
            _ if self.serving.is_some() => usual,
            _ if self.is_served() => {
                "Serve with `--mode immortal` and `--seal on`, which are the defaults.".to_owned()
            }
            _ if self.forks_in_c() => FREEZE_BY_HAND.to_owned(),
            _ => format!(
                "{usual} If it is frozen already, these objects were made after the freeze, or \
                 are not plain data, which `coldfork.freeze()` takes too."
            ),
        }
    }

    /// Whether `coldfork run` would freeze what nothing freezes now.
    pub(crate) fn needs_run(&self) -> bool {
        !(self.worker.imported.has_coldfork || self.is_served() || self.forks_in_c())
    }

    /// The line that starts the same program with a frozen heap, and loads nothing sooner than is safe.
    pub(crate) fn freezing(&self) -> String {
        match &self.serving {
            Some(words) => line(words).unwrap_or("coldfork serve ARGUMENTS".to_owned()),
            None => format!("coldfork run -- {}", self.command(&[])),
        }
    }

    /// For a web server whose workers load the app, or a part of it.
    fn serving_early(&self) -> String {
        let modules = self.modules_to_preload();
        let import = format!("Add `import {}` to the end of the app's module", modules.join(", "));
        let vouching = match self.has("--preload") {
            true => " With `--preload`, that import must leave no connection or thread behind.",
            false => "",
        };
        let has_app = self.is_gunicorn() && !self.is_gunicorn_without_preload();
        match () {
            _ if self.is_served() && self.has("--no-preload") => {
                "Leave out `--no-preload`.".to_owned()
            }
            _ if self.is_served() && modules.is_empty() => {
                "Import at the top of the app's module what its requests import.".into()
            }
            _ if self.is_served() => format!("{import}.{vouching}"),
            _ if self.serving.is_some() && has_app && !modules.is_empty() => {
                format!("{import}, and start it as `{}`.{vouching}", self.freezing())
            }
            _ if self.serving.is_some() => format!("Start it as `{}`.", self.freezing()),
            _ if self.is_gunicorn() || self.runs("uvicorn") => NO_SAFE_COMMAND.to_owned(),
            _ => format!(
                "Serve it with `coldfork serve {}`, and give that this server's settings in its \
                 own flags. It shares as much of the import as is safe.",
                quoted(self.app().unwrap_or("MODULE:APP"))
            ),
        }
    }

    /// For what coldfork's own workers have made or changed.
    pub(crate) fn warming_up(&self) -> String {
        let cure = match self.can_refork() {
            _ if self.worker.has_fork_point => return STILL_GROWING.to_owned(),
            true => format!("`{}` shares it.", self.served_with("refork-after", "auto")),
            false => {
                format!("`{}` shares what that page needs.", self.served_with("warm-up", "PATH"))
            }
        };
        format!("If it comes from warming up, {cure} {STILL_GROWING}")
    }

    /// A program that starts the server for itself has no place for its flags.
    fn served_with(&self, setting: &str, value: &str) -> String {
        if self.words.is_empty() {
            return format!("--{setting} {value}");
        }
        if self.runs("coldfork") {
            return self.command(&[&format!("--{setting}"), value]);
        }
        let variable = setting.to_uppercase().replace('-', "_");
        format!("env COLDFORK_{variable}={value} coldfork run -- {}", self.command(&[]))
    }

    /// For any other program whose workers do.
    fn preloading(&self) -> String {
        let started_by = |method| self.worker.arguments.iter().any(|it| it.contains(method));
        let (modules, command) = (self.modules_to_preload(), self.command(&[]));
        let mut flags = String::new();
        if !modules.is_empty() {
            flags = format!(" --preload {}", modules.join(","));
        }
        let cure = match () {
            _ if started_by("multiprocessing.spawn") => format!(
                "Use `multiprocessing.set_start_method(\"fork\")`, and start it as \
                 `coldfork run{flags} -- {command}`."
            ),
            _ if started_by("multiprocessing.forkserver") && modules.is_empty() => {
                format!("Start it as `coldfork run --start-method fork -- {command}`.")
            }
            _ if modules.is_empty() => return Cause::NotPreloaded.cure(Runtime::CPython),
            // `--preload` imports before the program has set up Django.
            _ if self.worker.imported.has_django => format!(
                "Add `import {}` to the end of the app's module, and start it as \
                 `coldfork run -- {command}`.",
                modules.join(", ")
            ),
            _ => format!("Start it as `coldfork run{flags} -- {command}`."),
        };
        format!("{cure} {IF_IT_CAN_BE_SHARED}")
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

    /// A title may have taken its command's place, and its name.
    pub(crate) fn is_web_server(&self) -> bool {
        WEB_SERVERS.iter().any(|it| self.runs(it) || self.worker.name.starts_with(it))
    }

    /// Whether the program has uvicorn start its workers. Without their modules to go by, it is
    /// enough that they have its socket, since `coldfork run` does any other program no harm.
    fn starts_uvicorn(&self) -> bool {
        let Worker { arguments, late_imports, imported, has_parents_socket, .. } = self.worker;
        let is_spawned = arguments.iter().any(|it| it.contains("multiprocessing.spawn"));
        is_spawned && has_parents_socket && (imported.has_uvicorn || late_imports.is_none())
    }

    fn can_refork(&self) -> bool {
        let is_ruled_out = self.worker.cannot_refork || self.has("--no-preload");
        self.is_served() && !is_ruled_out && !self.has("--refork-after")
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
        let start = line(self.words).unwrap_or("COMMAND".to_owned());
        [&[&*start], extra].concat().join(" ")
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

/// For a shell. `None` if it cannot be shown.
fn line(words: &[String]) -> Option<String> {
    let line = Vec::from_iter(words.iter().map(|word| quoted(word))).join(" ");
    // Text from a heap may have been cut short, and a backtick would end the code in a sentence.
    let is_unsafe = |it: char| it.is_control() || "`…\u{fffd}".contains(it);
    let is_secret = words.iter().any(|word| may_be_secret(word));
    ((1..=LONGEST_COMMAND).contains(&line.len()) && !line.contains(is_unsafe) && !is_secret)
        .then_some(line)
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
        let serves = |flags: &[String]| !flags.contains(&"eventlet".to_owned());
        Launch::of(&command, Worker::default(), &Surroundings::default(), serves).cure(cause)
    }

    #[test]
    fn a_command_is_quoted_for_a_shell_or_left_out() {
        let gunicorn = ["/v/bin/python", "/v/bin/gunicorn", "app:make('a b')", "-w2"];
        assert_eq!(
            cure(Cause::NotPreloaded, &gunicorn),
            r"Start it as `coldfork serve 'app:make('\''a b'\'')' -w2`."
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
    fn no_web_server_is_told_to_load_the_app_before_its_own_fork() {
        for (words, expected) in [
            ("python -m uvicorn shop:app --workers 4", "`coldfork serve shop:app --workers 4`"),
            ("gunicorn shop:app -w4 -e API_KEY=1", "`coldfork serve ARGUMENTS`"),
            ("gunicorn shop:app -k eventlet", NO_SAFE_COMMAND),
            ("uwsgi --lazy-apps --module shop:app", "`coldfork serve shop:app`"),
            ("hypercorn shop:app", "`coldfork serve shop:app`"),
        ] {
            let cure = cure(Cause::NotPreloaded, &Vec::from_iter(words.split(' ')));
            assert!(cure.contains(expected) && !cure.contains("preload"), "{cure}");
        }
    }

    #[test]
    fn a_server_that_has_loaded_the_app_is_served_or_else_frozen_as_it_is() {
        let served = cure(Cause::ReferenceCounts, &["gunicorn", "--preload", "-w2", "a:b"]);
        assert!(served.contains("`coldfork serve --preload -w2 a:b`"), "{served}");
        let frozen = cure(Cause::ReferenceCounts, &["gunicorn", "--preload", "-k", "eventlet"]);
        assert!(frozen.contains("`coldfork run -- gunicorn --preload -k eventlet`"), "{frozen}");
    }
}
