//! What a request's path and query ask for.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const DEPTH: Parameter = Parameter { name: "depth", default: 2, most: 8 };
const LIMIT: Parameter = Parameter { name: "limit", default: 20, most: 1000 };

#[derive(Debug, PartialEq)]
pub(crate) enum Route<'a> {
    Health,
    Record(Cow<'a, str>),
    Related(Cow<'a, str>),
    Unknown,
}

impl<'a> Route<'a> {
    /// Splits the path before it decodes it, so that an id may hold a slash.
    pub(crate) fn of(path: &'a str) -> Self {
        let mut segments = path.split('/').skip(1).map(decode);
        let [first, id, third, fourth] = std::array::from_fn(|_| segments.next());
        match (first.as_deref(), id, third.as_deref(), fourth) {
            (Some("healthz"), None, None, None) => Self::Health,
            (Some("records"), Some(id), None, None) => Self::Record(id),
            (Some("records"), Some(id), Some("related"), None) => Self::Related(id),
            _ => Self::Unknown,
        }
    }
}

/// The path that leads to the record with this id.
pub(crate) fn path_of(id: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    format!("/records/{}", utf8_percent_encode(id, RESERVED))
}

/// How far a walk goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Bounds {
    /// The most links between the start and a record reached.
    pub(crate) depth: usize,
    /// The most records reached, not counting the start.
    pub(crate) limit: usize,
}

impl Bounds {
    /// Reads the bounds from a query string, or says which is wrong.
    pub(crate) fn of(query: &str) -> Result<Self, String> {
        Ok(Self { depth: DEPTH.read(query)?, limit: LIMIT.read(query)? })
    }
}

struct Parameter {
    name: &'static str,
    default: usize,
    most: usize,
}

impl Parameter {
    /// As with Python's `parse_qs`, a blank value is no value, and the first of several counts.
    /// A `+` needs no decoding: neither it nor a space is part of any name or number.
    fn read(&self, query: &str) -> Result<usize, String> {
        let mut pairs = query.split('&').filter_map(|pair| pair.split_once('='));
        let given = pairs.find(|(name, value)| !value.is_empty() && decode(name) == self.name);
        let Some((_, value)) = given else { return Ok(self.default) };
        Some(decode(value))
            .filter(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()))
            .and_then(|digits| digits.parse().ok())
            .filter(|&number| number <= self.most)
            .ok_or_else(|| format!("{} must be a whole number from 0 to {}", self.name, self.most))
    }
}

fn decode(text: &str) -> Cow<'_, str> {
    if text.bytes().any(|byte| byte == b'%') {
        percent_decode_str(text).decode_utf8_lossy()
    } else {
        Cow::Borrowed(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_decoded_after_routing() {
        assert_eq!(Route::of("/records/a%2Frelated"), Route::Record("a/related".into()));
        assert_eq!(Route::of("/records/a%2Fb+c/related"), Route::Related("a/b+c".into()));
        assert_eq!(Route::of("/records/a/b"), Route::Unknown);
        assert_eq!(Route::of(&path_of("é/%41 ?#")), Route::Record("é/%41 ?#".into()));
    }

    #[test]
    fn any_id_has_a_path_and_any_query_stays_within_bounds() {
        let pieces =
            ["depth", "limit", "=", "&", "%", "%3", "%ff", "/", "+", "-", "é", "0", "9", "99"];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let text: String = (0..random.u32(..9)).flat_map(|_| random.choice(pieces)).collect();
            assert_eq!(Route::of(&path_of(&text)), Route::Record(text.as_str().into()));
            assert_eq!(Route::of(&format!("/{text}")), Route::Unknown);
            if let Ok(Bounds { depth, limit }) = Bounds::of(&text) {
                assert!(depth <= DEPTH.most && limit <= LIMIT.most, "{text}");
            }
        }
    }
}
