//! One figure or name, and the way that it is written.

use std::fmt;
use std::time::Duration;

use coldfork_format::{printable, units};

/// What stands for a figure that the machine did not give.
pub(crate) const UNAVAILABLE: &str = "n/a";

const LONGEST_NAME: usize = 160;

/// What a cell of a table holds. `None` could not be measured.
#[derive(Clone, Debug)]
pub enum Value {
    /// Anyone's text. It is shown without control characters, and cut short if it is very long.
    Text(String),
    /// A pid, or another number that is no quantity.
    Id(u32),
    /// A number of things.
    Count(Option<u64>),
    /// A size.
    Bytes(Option<u64>),
    /// A length of time.
    Seconds(Option<f64>),
    /// A part, and its whole.
    Share(u64, u64),
}

impl Value {
    pub(crate) fn text(text: impl Into<String>) -> Self {
        Self::Text(text.into())
    }

    pub(crate) fn count(count: u64) -> Self {
        Self::Count(Some(count))
    }

    pub(crate) fn is_text(&self) -> bool {
        matches!(self, Self::Text(_))
    }

    /// As a field of a CSV file: a plain number, or text that a spreadsheet will not run.
    pub(crate) fn to_csv(&self) -> String {
        match *self {
            Self::Text(ref text) => {
                let is_formula = text.trim_start().starts_with(['=', '+', '-', '@']);
                let guard = if is_formula { "'" } else { "" };
                format!("\"{guard}{}\"", printable(text).replace('"', "\"\""))
            }
            Self::Count(number) | Self::Bytes(number) => {
                number.map(|number| number.to_string()).unwrap_or_default()
            }
            Self::Seconds(seconds) => decimal(seconds),
            Self::Id(_) | Self::Share(..) => self.to_string(),
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let shown = match *self {
            Self::Text(ref text) => Some(shortened(text, LONGEST_NAME)),
            Self::Id(id) => Some(id.to_string()),
            Self::Count(count) => count.map(units::count),
            Self::Bytes(bytes) => bytes.map(units::bytes),
            Self::Seconds(seconds) => {
                seconds.and_then(|it| Duration::try_from_secs_f64(it).ok()).map(units::duration)
            }
            Self::Share(_, 0) => Some("-".to_owned()),
            Self::Share(part, whole) => Some(format!("{:.1}%", 100.0 * part as f64 / whole as f64)),
        };
        formatter.write_str(shown.as_deref().unwrap_or(UNAVAILABLE))
    }
}

/// The first `most` characters of `text`, made printable, and a mark if there were more.
pub(crate) fn shortened(text: &str, most: usize) -> String {
    match text.char_indices().nth(most) {
        Some((end, _)) => printable(&text[..end]) + "…",
        None => printable(text),
    }
}

/// A number for a CSV file, to nine places: nanoseconds are the finest thing measured.
pub(crate) fn decimal(number: Option<f64>) -> String {
    let rounded = number.map(|number| format!("{number:.9}")).unwrap_or_default();
    rounded.trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// A share for a sentence. It never rounds something to nothing.
pub(crate) fn percent(share: f64) -> String {
    match share * 100.0 {
        0.0 => "0%".into(),
        ..0.1 => "under 0.1%".into(),
        percent @ ..1.0 => format!("{percent:.1}%"),
        percent => format!("{percent:.0}%"),
    }
}

/// What a mean or a median is a number of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unit {
    Bytes,
    Count,
    Seconds,
    Ratio,
}

impl Unit {
    pub(crate) fn show(self, value: Option<f64>) -> String {
        let whole = value.map(|value| value.round() as u64);
        match (self, value) {
            // A mean of one collection in four workers must not read as none.
            (Self::Count, Some(few @ ..10.0)) if few.fract() != 0.0 => format!("{few:.1}"),
            (Self::Count, _) => Value::Count(whole).to_string(),
            (Self::Bytes, _) => Value::Bytes(whole).to_string(),
            (Self::Seconds, _) => Value::Seconds(value).to_string(),
            (Self::Ratio, _) => value.map_or(UNAVAILABLE.into(), |ratio| format!("{ratio:.2}")),
        }
    }
}
