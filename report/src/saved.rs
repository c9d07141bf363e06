//! Reading back what a command wrote with `--json`.

use coldfork_compare::Comparison;
use coldfork_probe::{Inspection, Profile};
use serde::Deserialize;

use crate::value::shortened;
use crate::view::{VERSION, View};
use crate::{budget, comparison, inspection, profile};

/// A report that was read back.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Saved {
    /// What `coldfork profile` wrote.
    Profile(Box<Profile>),
    /// What `coldfork inspect` wrote.
    Inspection(Box<Inspection>),
    /// What `coldfork compare` wrote.
    Comparison(Box<Comparison>),
}

/// Why some JSON cannot be opened. A last line that opens with `help:` is the fix.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// It is not JSON, or does not say that it is a report.
    #[error("{0}\nhelp: give a file that compare, profile or inspect wrote with --json")]
    Foreign(String),
    /// It would take too much memory.
    #[error(
        "it holds too much to open: a report has at most about 400,000 records, 45 million frames of \
         stacks or 15 MiB of names\nhelp: give a file that compare, profile or inspect wrote with --json"
    )]
    TooLarge,
    /// Another version of coldfork wrote it.
    #[error(
        "the {kind} is of version {version}, and this coldfork reads version {VERSION}\n\
         help: open it with the coldfork that wrote it, or a later one"
    )]
    Version {
        /// What the file says that it is.
        kind: &'static str,
        /// The version that it gives.
        version: u64,
    },
    /// A field is missing, of the wrong type or out of range.
    #[error("the {kind} is damaged: {why}\nhelp: take it again with --json")]
    Damaged {
        /// What the file says that it is.
        kind: &'static str,
        /// What is wrong with it.
        why: String,
    },
}

#[derive(Deserialize)]
struct Header {
    version: u64,
    kind: Option<String>,
}

impl Saved {
    /// Opens a profile, an inspection or a comparison.
    pub fn from_json(json: &str) -> Result<Self, OpenError> {
        let not_json = |error| OpenError::Foreign(format!("it is not JSON: {error}"));
        if !budget::allows(json).map_err(not_json)? {
            return Err(OpenError::TooLarge);
        }
        let Header { version, kind } = parse(json).map_err(OpenError::Foreign)?;
        let named = kind.as_deref().unwrap_or(comparison::KIND);
        let kinds = [profile::KIND, inspection::KIND, comparison::KIND];
        let Some(kind) = kinds.into_iter().find(|&kind| kind == named) else {
            return Err(OpenError::Foreign(format!("its kind is {:?}", format!("{named:.40}"))));
        };
        if version != VERSION {
            return Err(OpenError::Version { kind, version });
        }
        Self::of_kind(kind, json).map_err(|why| OpenError::Damaged { kind, why })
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
