//! Picking another server's flags out of a command line.

use std::ffi::OsString;

use clap::Command;
use clap::error::ErrorKind;

/// What to do with a flag that is not ours.
pub(super) enum Treatment<T> {
    /// It stands alone.
    Switch(T),
    /// A value follows it.
    Valued(T),
    /// With the error's text.
    Refused(String),
}

/// A flag that was picked out. A switch has the value `true`.
pub(super) struct Flag<T> {
    pub(super) meaning: T,
    pub(super) spelling: String,
    pub(super) value: String,
}

/// Splits `words` into what is left for `command`, and the flags that only `treat` knows.
pub(super) fn take<T>(
    command: &Command,
    words: &[OsString],
    treat: impl Fn(&str) -> Option<Treatment<T>>,
) -> anyhow::Result<(Vec<OsString>, Vec<Flag<T>>)> {
    let (mut left, mut taken) = (Vec::new(), Vec::new());
    let mut words = words.iter().peekable();
    while let Some(word) = words.next_if(|word| *word != "--") {
        let flag = word.to_str().and_then(split).filter(|(flag, _)| !is_own(command, flag));
        let Some(((spelling, joined), treatment)) = flag.and_then(|it| Some((it, treat(it.0)?)))
        else {
            left.push(word.clone());
            continue;
        };
        let (meaning, value) = match treatment {
            Treatment::Refused(text) => return Err(usage_error(&text)),
            Treatment::Switch(meaning) => (meaning, joined.unwrap_or("true")),
            Treatment::Valued(meaning) => {
                let is_value = |next: &&OsString| !next.as_encoded_bytes().starts_with(b"--");
                let value = joined.or_else(|| words.next_if(is_value)?.to_str());
                (meaning, value.ok_or_else(|| usage_error(&format!("{spelling} needs a value")))?)
            }
        };
        taken.push(Flag { meaning, spelling: spelling.into(), value: value.into() });
    }
    left.extend(words.cloned());
    Ok((left, taken))
}

/// Whether `word` has the form `module:app`.
pub(super) fn is_app(word: &OsString) -> bool {
    let is_dotted = |name: &str| {
        name.split('.')
            .all(|part| !part.is_empty() && part.chars().all(|c| c.is_alphanumeric() || c == '_'))
    };
    let halves = word.to_str().and_then(|word| word.split('(').next()?.split_once(':'));
    halves.is_some_and(|(module, app)| is_dotted(module) && is_dotted(app))
}

/// An error that is printed as clap's are, and gives their exit status.
pub(super) fn usage_error(text: &str) -> anyhow::Error {
    clap::Error::raw(ErrorKind::UnknownArgument, text.replace('\n', "\n  ") + "\n").into()
}

/// `--flag=value` or `-fvalue`, as the flag and its value.
fn split(word: &str) -> Option<(&str, Option<&str>)> {
    if word.starts_with("--") {
        return Some(word.split_once('=').map_or((word, None), |(flag, it)| (flag, Some(it))));
    }
    let (flag, rest) = word.split_at_checked(2).filter(|_| word.starts_with('-'))?;
    Some((flag, (!rest.is_empty()).then(|| rest.strip_prefix('=').unwrap_or(rest))))
}

fn is_own(command: &Command, flag: &str) -> bool {
    command.get_arguments().any(|arg| match flag.strip_prefix("--") {
        Some(long) => {
            arg.get_long() == Some(long)
                || arg.get_all_aliases().is_some_and(|aliases| aliases.contains(&long))
        }
        None => arg.get_short() == flag.chars().nth(1),
    })
}
