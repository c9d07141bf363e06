//! Picking another server's flags out of a command line.

use std::ffi::OsString;

use clap::Command;
use clap::error::ErrorKind;

use crate::table::{Entry, Table};

/// The value that one of its settings has come to. A switch has the value `true`.
pub(super) struct Choice {
    pub(super) entry: &'static Entry,
    pub(super) values: Vec<String>,
    /// The flag or the variable.
    pub(super) place: String,
}

/// Of a flag that is given twice, the last counts, unless it makes a list.
pub(super) fn choose(choices: &mut Vec<Choice>, entry: &'static Entry, value: &str, place: &str) {
    let at = choices.iter().position(|choice| choice.entry.name == entry.name);
    let earlier = at.map(|at| choices.remove(at).values).filter(|_| entry.is_repeatable());
    let values = earlier.into_iter().flatten().chain([value.into()]).collect();
    choices.push(Choice { entry, values, place: place.into() });
}

/// Splits `words` into what is left for `command`, and the flags that only `table` has. It is an
/// error if `refusal` has a text for one of those.
pub(super) fn take(
    command: &Command,
    words: &[OsString],
    table: &Table,
    refusal: fn(&str) -> Option<String>,
) -> anyhow::Result<(Vec<OsString>, Vec<Choice>)> {
    let (mut left, mut taken) = (Vec::new(), Vec::new());
    let mut words = words.iter().peekable();
    while let Some(word) = words.next_if(|word| *word != "--") {
        let flag = word.to_str().and_then(split).filter(|(flag, _)| !is_own(command, flag));
        let Some(((spelling, joined), (entry, takes_value))) =
            flag.and_then(|it| Some((it, table.by_flag(it.0)?)))
        else {
            left.push(word.clone());
            continue;
        };
        if let Some(text) = refusal(spelling) {
            return Err(usage_error(&text));
        }
        let is_value = |next: &&OsString| !next.as_encoded_bytes().starts_with(b"--");
        let value = joined
            .or_else(|| if takes_value { words.next_if(is_value)?.to_str() } else { Some("true") });
        let value = value.ok_or_else(|| usage_error(&format!("{spelling} needs a value")))?;
        choose(&mut taken, entry, value, spelling);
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
