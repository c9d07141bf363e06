//! Settings from a TOML file.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use clap::{Arg, Command};
use toml::de::{DeTable, DeValue};

use super::setting::{Given, example, is_repeatable, is_single, is_switch, key, look_up};
use super::{gunicorn, uvicorn};

const MAX_SIZE: u64 = 1 << 20;

pub(super) fn read<'c>(path: &Path, command: &'c Command) -> anyhow::Result<Vec<Given<'c>>> {
    let read = || {
        // The supervisor would empty it, and the master would then run on the defaults.
        ensure!(
            !path.metadata()?.file_type().is_fifo(),
            "it is a pipe, and each generation reads its settings again\nhelp: save it as a file"
        );
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_SIZE + 1).read_to_end(&mut bytes)?;
        ensure!(
            bytes.len() as u64 <= MAX_SIZE,
            "it is larger than 1 MiB\nhelp: is it the right file?"
        );
        let (text, _, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
        ensure!(
            !is_malformed && !text.contains('\0'),
            "it is not Unicode text, as UTF-8 or as UTF-16 with a byte-order mark\nhelp: save it as UTF-8"
        );
        parse(&text, path, command)
    };
    read().with_context(|| format!("cannot read settings from {}", path.display()))
}

fn parse<'c>(text: &str, path: &Path, command: &'c Command) -> anyhow::Result<Vec<Given<'c>>> {
    let line_at =
        |offset: usize| 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
    let table = DeTable::parse(text).map_err(|error| {
        let line = line_at(error.span().map_or(0, |span| span.start));
        let help = syntax_help(text.lines().nth(line - 1).unwrap_or_default(), path, command);
        anyhow!("line {line}: {}\nhelp: {help}", error.message())
    })?;
    let mut given: Vec<Given<'c>> = Vec::new();
    for (name, value) in table.get_ref() {
        let (line, name, value) = (line_at(name.span().start), name.get_ref(), value.get_ref());
        ensure!(
            !value.is_table() || look_up(command, name).is_ok(),
            "line {line}: [{name}] is a table\nhelp: put its keys at the top"
        );
        let setting = look_up(command, name).map_err(|(nearest, _)| {
            let unknown =
                || format!("there is no setting {name:?}\nhelp: did you mean {nearest:?}?");
            let advice = gunicorn::explain(name).or_else(|| uvicorn::explain(name));
            anyhow!("line {line}: {}", advice.unwrap_or_else(unknown))
        })?;
        if given.iter().any(|earlier| earlier.setting == setting) {
            bail!("line {line}: {} is set twice\nhelp: keep one", key(setting));
        }
        let values = values(setting, value).with_context(|| {
            let (kind, right) = (kind(value), toml_example(setting));
            format!("line {line}: {name} cannot be {kind}\nhelp: write it as in {name} = {right}")
        })?;
        given.push(Given {
            setting,
            values,
            place: format!("{name} in {}, line {line}", path.display()),
        });
    }
    Ok(given)
}

fn values(setting: &Arg, value: &DeValue<'_>) -> Option<Vec<OsString>> {
    let text = |value: &DeValue<'_>| match value {
        DeValue::String(text) => Some(text.to_string()),
        // 0o660 would turn into 432, and then be read as octal.
        DeValue::Integer(number) if number.radix() == 10 => Some(number.as_str().to_owned()),
        DeValue::Float(number) => Some(number.as_str().to_owned()),
        DeValue::Boolean(truth) if is_switch(setting) => Some(truth.to_string()),
        _ => None,
    };
    let texts: Vec<String> = match value {
        DeValue::Array(items)
            if is_repeatable(setting) || !is_single(setting) || items.len() == 1 =>
        {
            items.iter().map(|item| text(item.get_ref())).collect::<Option<_>>()?
        }
        single => vec![text(single)?],
    };
    let texts = if is_repeatable(setting) { texts } else { vec![texts.join(",")] };
    Some(texts.into_iter().map(Into::into).collect())
}

fn kind(value: &DeValue<'_>) -> &'static str {
    match value {
        DeValue::Boolean(_) => "true or false",
        DeValue::Integer(_) => "a number with a prefix",
        DeValue::Datetime(_) => "a date or a time of day",
        DeValue::Array(_) => "this list",
        DeValue::Table(_) => "a table",
        DeValue::String(_) | DeValue::Float(_) => "that",
    }
}

/// A value that is right for `setting`, as TOML.
fn toml_example(setting: &Arg) -> String {
    value(setting, &[example(setting)]).map(|value| value.to_string()).unwrap_or_default()
}

/// The fix for a `line` that is not TOML.
fn syntax_help(line: &str, path: &Path, command: &Command) -> String {
    if let Some(unseen) = line.chars().find(|it| it.is_whitespace() && !" \t".contains(*it)) {
        let code = u32::from(unseen);
        return format!("replace the invisible character U+{code:04X} with a space or a newline");
    }
    let is_python = ["import ", "from ", "def "].iter().any(|word| line.starts_with(word))
        || ["True", "False", "None", ")"].iter().any(|word| line.trim_end().ends_with(word));
    let name = line.split('=').next().unwrap_or_default().trim();
    let right = look_up(command, name)
        .map_or("key = \"value\"".into(), |setting| format!("{name} = {}", toml_example(setting)));
    let otherwise = format!("; or if the file is gunicorn's, give -c file:{}", path.display());
    format!("write it as in {right}{}", if is_python { &otherwise } else { "" })
}

/// The reverse: how a file would give `values`.
pub(super) fn value(setting: &Arg, values: &[String]) -> Option<toml::Value> {
    let plain = |text: &str| match text.parse::<i64>() {
        Ok(number) if number.to_string() == text => number.into(),
        _ => toml::Value::from(text),
    };
    Some(match values {
        [] => return None,
        [truth] if !setting.get_action().takes_values() => (truth == "true").into(),
        _ if is_repeatable(setting) => {
            toml::Value::Array(values.iter().map(|text| plain(text)).collect())
        }
        _ => plain(&values.join(",")),
    })
}
