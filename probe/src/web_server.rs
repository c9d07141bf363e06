//! The `coldfork serve` that can take a web server's place.
//!
//! No cure tells such a server to load the app before it forks. Its workers would then share the
//! connections that the import opens, and lack its threads. `coldfork serve` sees to both.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::proc;

/// Whether `coldfork serve` takes these arguments.
pub type Serves = fn(&[String]) -> bool;

/// gunicorn reads this file without being asked, and `coldfork serve` only if it is named.
const USUAL_FILE: &str = "gunicorn.conf.py";

/// What a server was told outside its command line.
#[derive(Clone, Debug, Default)]
pub(crate) struct Surroundings {
    has_usual_file: bool,
    has_concurrency: bool,
    /// The words of `GUNICORN_CMD_ARGS`.
    flags: Vec<String>,
}

impl Surroundings {
    pub(crate) fn of(pid: u32) -> Self {
        let environment = proc::read(pid, "environ").unwrap_or_default();
        let variable = |name| environment.split('\0').find_map(|entry| entry.strip_prefix(name));
        // It may have left the folder that it was started in.
        let folders =
            [Some(format!("/proc/{pid}/cwd").into()), variable("PWD=").map(PathBuf::from)];
        Self {
            has_usual_file: folders.iter().flatten().any(|it| it.join(USUAL_FILE).is_file()),
            has_concurrency: variable("WEB_CONCURRENCY=").is_some(),
            flags: variable("GUNICORN_CMD_ARGS=").and_then(shlex::split).unwrap_or_default(),
        }
    }
}

/// What a worker's modules show, such as settings that may be in a file.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Imported {
    pub(crate) has_file: bool,
    /// One that `coldfork serve` may not have.
    pub(crate) worker_class: Option<&'static str>,
    pub(crate) has_uvicorn: bool,
    pub(crate) has_coldfork: bool,
    pub(crate) has_django: bool,
}

impl Imported {
    pub(crate) fn among(mut has: impl FnMut(&str) -> bool) -> Self {
        let mut classes = ["gevent", "eventlet", "tornado"].into_iter();
        let worker_class = classes.find(|class| has(&format!("gunicorn.workers.g{class}")));
        let [has_file, has_uvicorn, has_coldfork, has_django] =
            ["__config__", "uvicorn.server", "coldfork", "django"].map(has);
        Self { has_file, worker_class, has_uvicorn, has_coldfork, has_django }
    }
}

/// Whether two processes have one, other than as a standard stream.
pub(crate) fn share_a_socket(one: u32, other: u32) -> bool {
    let sockets = |pid| {
        let entries = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        let own = entries.filter(|it| !matches!(it.file_name().to_str(), Some("0" | "1" | "2")));
        let links = own.filter_map(|it| fs::read_link(it.path()).ok());
        HashSet::<_>::from_iter(links.filter(|it| it.to_string_lossy().starts_with("socket:")))
    };
    let ours = sockets(one);
    !ours.is_empty() && !ours.is_disjoint(&sockets(other))
}

/// The command that serves the app of `words` as they do. `None` unless they start gunicorn or
/// uvicorn, with settings that coldfork `serves`.
pub(crate) fn replacement(
    words: &[String],
    surroundings: &Surroundings,
    imported: Imported,
    serves: Serves,
) -> Option<Vec<String>> {
    let name = |word: &String| Some(Path::new(word).file_name()?.to_str()?.to_owned());
    let is_server = |word| name(word).is_some_and(|it| it == "gunicorn" || it == "uvicorn");
    let at = words.iter().take(4).position(is_server)?;
    let (mut flags, mut unseen) = (words[at + 1..].to_vec(), Vec::new());
    if words[at].ends_with("gunicorn") {
        let has = |short, long| {
            let mut all = words[at..].iter().chain(&surroundings.flags);
            all.any(|it| it.starts_with(short) || it.split('=').next() == Some(long))
        };
        if !has("-c", "--config") {
            if surroundings.has_usual_file || imported.has_file {
                flags.extend(["-c", USUAL_FILE].map(String::from));
            } else if !has("-w", "--workers") && !surroundings.has_concurrency {
                // An app that has had one worker may keep its state in it.
                flags.extend(["--workers", "1"].map(String::from));
            }
        }
        unseen.clone_from(&surroundings.flags);
        unseen.extend(imported.worker_class.map(|class| format!("--worker-class={class}")));
    }
    // What comes first may be a wrapper, such as `env`. The interpreter is coldfork's own affair.
    let is_python = |word| name(word).is_some_and(|it| it.starts_with("python"));
    let wrapper = words[..at].iter().take_while(|word| !is_python(word)).cloned();
    serves(&[unseen, flags.clone()].concat())
        .then(|| wrapper.chain(["coldfork", "serve"].map(String::from)).chain(flags).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(words: &str, surroundings: &Surroundings, imported: Imported) -> Option<String> {
        let words = shlex::split(words).unwrap();
        let serves = |flags: &[String]| !flags.iter().any(|it| it.contains("eventlet"));
        replacement(&words, surroundings, imported, serves).map(|it| it.join(" "))
    }

    #[test]
    fn the_flags_are_kept_and_what_gunicorn_assumes_is_said() {
        let bare = Surroundings::default();
        let beside_file = Surroundings { has_usual_file: true, ..bare.clone() };
        for (words, surroundings, expected) in [
            ("/v/bin/gunicorn a:b -w4", &bare, "coldfork serve a:b -w4"),
            ("env A=1 gunicorn a:b", &bare, "env A=1 coldfork serve a:b --workers 1"),
            ("python3 -m uvicorn a:b --port 1", &beside_file, "coldfork serve a:b --port 1"),
            ("gunicorn a:b", &beside_file, "coldfork serve a:b -c gunicorn.conf.py"),
            ("gunicorn --config=own.py", &beside_file, "coldfork serve --config=own.py"),
        ] {
            assert_eq!(line(words, surroundings, Imported::default()).as_deref(), Some(expected));
        }
    }

    #[test]
    fn there_is_none_if_a_setting_is_refused_wherever_it_is_made() {
        let (bare, plain) = (Surroundings::default(), Imported::default());
        let in_variable = Surroundings { flags: vec!["-keventlet".into()], ..bare.clone() };
        let in_file = Imported::among(|module| module == "gunicorn.workers.geventlet");
        assert_eq!(line("gunicorn a:b -k eventlet", &bare, plain), None);
        assert_eq!(line("gunicorn a:b", &in_variable, plain), None);
        assert_eq!(line("gunicorn a:b", &bare, in_file), None);
    }
}
