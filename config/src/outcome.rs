//! What a setting of another server's comes to, in our flags.

use anyhow::{Context, bail};

/// Settings by another server's names, each with its values as text.
pub type Values = Vec<(String, Vec<String>)>;

/// Each with its help.
pub(super) type Warnings = Vec<(String, String)>;

pub(super) type Conversion = fn(&[String]) -> anyhow::Result<Outcome>;

/// What one setting comes to.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Outcome {
    pub(super) flags: Vec<(&'static str, Vec<String>)>,
    /// What will differ, and the help.
    pub(super) warning: Option<(&'static str, &'static str)>,
}

pub(super) fn flag(name: &'static str, value: impl ToString) -> anyhow::Result<Outcome> {
    repeated(name, vec![value.to_string()])
}

pub(super) fn repeated(name: &'static str, values: Vec<String>) -> anyhow::Result<Outcome> {
    Ok(Outcome { flags: vec![(name, values)], warning: None })
}

pub(super) fn nothing() -> anyhow::Result<Outcome> {
    Ok(Outcome::default())
}

/// The value of any switch. These are the words that click takes, and so uvicorn's variables have.
pub(super) fn truth(values: &[String]) -> anyhow::Result<bool> {
    match values.concat().trim().to_lowercase().as_str() {
        "1" | "true" | "t" | "yes" | "y" | "on" => Ok(true),
        "0" | "false" | "f" | "no" | "n" | "off" => Ok(false),
        _ => bail!("it is a switch\nhelp: give true or false"),
    }
}

pub(super) fn number(values: &[String]) -> anyhow::Result<u64> {
    let text = values.concat();
    text.parse().ok().with_context(|| format!("{text:?} is not a whole number, or is below zero"))
}

/// To gunicorn, a limit of zero is none.
pub(super) fn limit(values: &[String], least: u64, most: u64) -> anyhow::Result<u64> {
    number(values).map(|limit| if limit == 0 { most } else { limit.clamp(least, most) })
}

/// OpenSSL's list, which both gunicorn and uvicorn take.
pub(super) fn ciphers(values: &[String]) -> anyhow::Result<Outcome> {
    let warning = (
        "the list is not used, and the ciphers on offer are those with forward secrecy and AEAD",
        "remove it, or end TLS at a proxy if you need other ciphers",
    );
    Ok(Outcome { flags: Vec::new(), warning: (!values.concat().is_empty()).then_some(warning) })
}
