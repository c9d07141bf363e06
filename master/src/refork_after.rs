//! The value of `--refork-after`.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Each freeze keeps what was alive for good, so no list needs to be longer.
const MAX_REFORKS: usize = 64;

/// When a worker that has served becomes the master of the others.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ReforkAfter {
    /// Never.
    #[default]
    Off,
    /// When the workers' private memory says that it pays, a few times at most.
    Auto,
    /// Once for each number, when a worker of the newest master has served that many requests.
    Requests(Vec<u64>),
}

impl ReforkAfter {
    pub(crate) fn is_on(&self) -> bool {
        *self != Self::Off
    }
}

impl fmt::Display for ReforkAfter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Off => f.write_str("off"),
            Self::Auto => f.write_str("auto"),
            Self::Requests(counts) => {
                f.write_str(&Vec::from_iter(counts.iter().map(u64::to_string)).join(","))
            }
        }
    }
}

impl FromStr for ReforkAfter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            "off" => return Ok(Self::Off),
            "auto" => return Ok(Self::Auto),
            _ => {}
        }
        let count = |word: &str| word.trim().parse().ok().filter(|&count| count > 0);
        match text.split(',').map(count).collect::<Option<Vec<u64>>>() {
            Some(counts) if counts.len() <= MAX_REFORKS => Ok(Self::Requests(counts)),
            Some(_) => Err(format!("give {MAX_REFORKS} numbers at most")),
            None => Err("give auto, off, or numbers of requests above zero, as in 100,1000".into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_holds_only_counts_above_zero() {
        assert_eq!("100, 1000".parse(), Ok(ReforkAfter::Requests(vec![100, 1000])));
        let too_long = ["1"; MAX_REFORKS + 1].join(",");
        for bad in ["", "0", "10,", "10,auto", "-1", "1.5", "99999999999999999999", &too_long] {
            assert!(bad.parse::<ReforkAfter>().is_err(), "{bad}");
        }
    }
}
