//! Reading back what a command wrote with `--json`.

use anyhow::{Result, anyhow, bail, ensure};
use coldfork_compare::Comparison;
use coldfork_probe::{Inspection, Profile};
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::value::shortened;
use crate::view::{VERSION, View};
use crate::{budget, comparison, inspection, profile};

const HELP: &str = "help: give a file that compare, profile or inspect wrote with --json";

/// A report that was read back.
#[derive(Clone, Debug)]
pub enum Saved {
    /// What `coldfork profile` wrote.
    Profile(Box<Profile>),
    /// What `coldfork inspect` wrote.
    Inspection(Box<Inspection>),
    /// What `coldfork compare` wrote.
    Comparison(Box<Comparison>),
}

#[derive(Deserialize)]
struct Header {
    version: u64,
    kind: Option<String>,
}

impl Saved {
    /// Opens a profile, an inspection or a comparison.
    pub fn from_json(json: &str) -> Result<Self> {
        parse::<IgnoredAny>(json).map_err(|why| anyhow!("it is not JSON: {why}\n{HELP}"))?;
        ensure!(
            budget::allows(json),
            "it holds too much to open: a report has at most about 400,000 records, 45 million \
             frames of stacks or 15 MiB of names\n{HELP}"
        );
        let Header { version, kind } = parse(json).map_err(|why| anyhow!("{why}\n{HELP}"))?;
        let kind = kind.as_deref().unwrap_or(comparison::KIND);
        if ![profile::KIND, inspection::KIND, comparison::KIND].contains(&kind) {
            bail!("its kind is {:?}\n{HELP}", format!("{kind:.40}"));
        }
        ensure!(
            version == VERSION,
            "the {kind} is of version {version}, and this coldfork reads version {VERSION}\n\
             help: open it with the coldfork that wrote it, or a later one"
        );
        let damaged =
            |why| anyhow!("the {kind} is damaged: {why}\nhelp: take it again with --json");
        Self::of_kind(kind, json).map_err(damaged)
    }

    fn of_kind(kind: &str, json: &str) -> Result<Self, String> {
        let saved = match kind {
            profile::KIND => Self::Profile(parse(json)?),
            inspection::KIND => Self::Inspection(parse(json)?),
            _ => Self::Comparison(parse(json)?),
        };
        match &saved {
            Self::Profile(it) => profile::check(it)?,
            Self::Inspection(_) => {}
            Self::Comparison(it) => comparison::check(it)?,
        }
        Ok(saved)
    }

    /// The report, whichever kind it is.
    pub fn view(&self) -> &dyn View {
        match self {
            Self::Profile(profile) => &**profile,
            Self::Inspection(inspection) => &**inspection,
            Self::Comparison(comparison) => &**comparison,
        }
    }
}

fn parse<'a, T: Deserialize<'a>>(json: &'a str) -> Result<T, String> {
    serde_json::from_str(json).map_err(|error| shortened(&error.to_string(), 300))
}
