//! Profiles and inspections as JSON.

use serde::{Deserialize, Serialize};

use crate::{Error, Inspection, Profile, Result};

/// It rises only when a field goes away or changes its meaning.
const VERSION: u64 = 1;

/// A profile or an inspection that was read back.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Saved {
    /// What [`Profile::to_json`] wrote.
    Profile(Box<Profile>),
    /// What [`Inspection::to_json`] wrote.
    Inspection(Inspection),
}

#[derive(Serialize, Deserialize)]
struct Header {
    version: u64,
    kind: String,
}

pub(crate) fn to_json(kind: &str, body: &impl Serialize) -> String {
    #[derive(Serialize)]
    struct Whole<T> {
        #[serde(flatten)]
        header: Header,
        #[serde(flatten)]
        body: T,
    }
    let header = Header { version: VERSION, kind: kind.to_owned() };
    serde_json::to_string(&Whole { header, body }).expect("it is plain data") + "\n"
}

impl Saved {
    /// Reads `json`, or returns `None` if it does not call itself a profile or an inspection.
    pub fn from_json(json: &str) -> Result<Option<Self>> {
        let Ok(Header { version, kind }) = serde_json::from_str(json) else { return Ok(None) };
        let damaged = |why: &dyn std::fmt::Display| {
            Error::Unreadable(format!(
                "the {kind} is damaged: {why}\nhelp: take it again with --json"
            ))
        };
        match &*kind {
            Profile::KIND | Inspection::KIND if version != VERSION => {
                Err(Error::Unreadable(format!(
                    "the {kind} is of version {version}, and this coldfork reads version {VERSION}\n\
                 help: open it with the coldfork that wrote it, or a later one"
                )))
            }
            Profile::KIND => {
                let profile: Profile = serde_json::from_str(json).map_err(|why| damaged(&why))?;
                profile.check().map_err(|why| damaged(&why))?;
                Ok(Some(Self::Profile(profile.into())))
            }
            Inspection::KIND => {
                Ok(Some(Self::Inspection(serde_json::from_str(json).map_err(|why| damaged(&why))?)))
            }
            _ => Ok(None),
        }
    }

    /// What the command printed, for a terminal of `width` columns.
    pub fn to_text(&self, width: usize) -> String {
        match self {
            Self::Profile(profile) => profile.to_text(width),
            Self::Inspection(inspection) => inspection.to_text(width),
        }
    }

    /// One page that needs no network.
    pub fn to_html(&self) -> String {
        match self {
            Self::Profile(profile) => profile.to_html(),
            Self::Inspection(inspection) => inspection.to_html(),
        }
    }

    /// A row for each function of a profile, or for each process of an inspection.
    pub fn to_csv(&self) -> String {
        match self {
            Self::Profile(profile) => profile.to_csv(),
            Self::Inspection(inspection) => inspection.to_csv(),
        }
    }
}
