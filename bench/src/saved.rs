//! A comparison as JSON, and back.

use serde::Deserialize;

use crate::Comparison;
use crate::comparison::VERSION;
use crate::summary::variants;

/// Far more than the four modes under every collector, and few enough to rank and draw at once.
const MAX_VARIANTS: usize = 256;
const MAX_NAME_BYTES: usize = 24;

/// Why some JSON cannot be opened as a comparison.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// It is not JSON, or a field is missing or of the wrong type.
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    /// Another version of coldfork wrote it.
    #[error(
        "it is a comparison of version {0}, and this coldfork reads version {VERSION}\n\
         help: open it with the coldfork that wrote it"
    )]
    Version(u64),
    /// It has no runs, or runs of too many kinds.
    #[error("it has {0} pairs of mode and collector, and a comparison has 1 to {MAX_VARIANTS}")]
    Variants(usize),
    /// A mode or a collector has a name that none could have.
    #[error("{0:?} is not the name of a mode or a collector")]
    Name(String),
}

impl Comparison {
    /// The saved form, which [`from_json`](Self::from_json) opens.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("every key is a string") + "\n"
    }

    /// Opens a saved comparison.
    pub fn from_json(json: &str) -> Result<Self, OpenError> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u64,
        }
        let Versioned { version } = serde_json::from_str(json)?;
        if version != u64::from(VERSION) {
            return Err(OpenError::Version(version));
        }
        let comparison: Self = serde_json::from_str(json)?;
        let variants = variants(&comparison);
        if !(1..=MAX_VARIANTS).contains(&variants.len()) {
            return Err(OpenError::Variants(variants.len()));
        }
        // Views rely on this: a name needs no escaping in a page, a terminal or a spreadsheet.
        if let Some(name) = variants.iter().flat_map(|v| [v.mode, v.gc]).find(|name| !is_word(name))
        {
            return Err(OpenError::Name(name.chars().take(2 * MAX_NAME_BYTES).collect()));
        }
        Ok(comparison)
    }
}

fn is_word(name: &str) -> bool {
    name.len() <= MAX_NAME_BYTES
        && name.starts_with(|first: char| first.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
}
