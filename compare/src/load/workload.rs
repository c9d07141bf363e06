//! The requests that every run gets, in the same order.

use std::fmt;
use std::str::FromStr;

use anyhow::{Result, bail, ensure};
use http::header::{HeaderMap, HeaderName, HeaderValue};
use http::uri::{PathAndQuery, Uri};
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};

/// All but the characters that mean nothing in a path segment.
const SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'~');
/// What a browser escapes in an address that someone typed.
const TYPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// A part of the records, above none and up to all. It parses from `10%` or `0.1`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Share(f64);

impl Share {
    /// How many of `total` things this is: at least one, if there are any.
    fn of(self, total: usize) -> usize {
        ((total as f64 * self.0).round() as usize).max(1).min(total)
    }
}

impl FromStr for Share {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |n| (n.trim(), 100.0));
        match number.parse::<f64>() {
            Ok(number) if number > 0.0 && number <= whole => Ok(Self(number / whole)),
            _ => Err("expected a share above 0% and up to 100%, such as 10% or 0.1"),
        }
    }
}

/// A header to send with every request. It parses from `Name: value`.
#[derive(Clone, Debug)]
pub struct Header(HeaderName, HeaderValue);

impl FromStr for Header {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = |(name, value): (&str, &str)| {
            Some(Self(name.trim().parse().ok()?, value.trim().parse().ok()?))
        };
        text.split_once(':').and_then(parse).ok_or("expected a header such as 'Host: example.com'")
    }
}

/// What a right answer looks like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    /// One of the catalog's records.
    Record,
    /// The steps of a walk over the catalog.
    Walk,
    /// An app's page, whose body may change from one request to the next.
    Page,
}

/// One thing to request.
#[derive(Clone, Debug)]
pub(crate) struct Target {
    pub(crate) uri: Uri,
    pub(crate) shape: Shape,
}

impl Target {
    fn new(path: String, shape: Shape) -> Result<Self> {
        match path.parse::<PathAndQuery>() {
            Ok(parsed) if path.starts_with('/') => Ok(Self { uri: parsed.into(), shape }),
            _ => bail!(
                "cannot request {:?}\nhelp: a path starts with / and is shorter than 64 KiB",
                format!("{path:.80}")
            ),
        }
    }
}

/// A number of requests, made by going round a list of targets.
#[derive(Clone, Debug)]
pub struct Workload {
    /// Never empty.
    pub(crate) targets: Vec<Target>,
    pub(crate) requests: u64,
    pub(crate) headers: HeaderMap,
    description: String,
}

impl Workload {
    /// Lookups and walks by turns, over the first `hot` share of `ids`.
    ///
    /// Each kind goes through the hot records in its own seeded shuffle, so that twice as many
    /// requests as hot records look up and walk every one of them.
    pub fn catalog(ids: &[String], hot: Share, requests: u64, seed: u64) -> Result<Self> {
        let hot = &ids[..hot.of(ids.len())];
        ensure!(
            !hot.is_empty(),
            "there is nothing to request: no record has an id that fits in a URL"
        );
        let mut random = fastrand::Rng::with_seed(seed);
        let [lookups, walks] = [(); 2].map(|()| {
            let mut order: Vec<_> = hot.iter().collect();
            random.shuffle(&mut order);
            order.into_iter().map(|id| utf8_percent_encode(id, SEGMENT))
        });
        let targets = lookups
            .zip(walks)
            .take(requests.div_ceil(2).max(1) as usize)
            .flat_map(|(lookup, walk)| {
                [
                    Target::new(format!("/records/{lookup}"), Shape::Record),
                    Target::new(format!("/records/{walk}/related"), Shape::Walk),
                ]
            })
            .collect::<Result<_>>()?;
        let [part, total] = [hot.len(), ids.len()].map(|n| coldfork_format::units::count(n as u64));
        let description = match ids.len() {
            1 => "lookups and walks of the one record".into(),
            all if all == hot.len() => format!("lookups and walks over all {total} records"),
            _ => format!("lookups and walks over the first {part} of {total} records"),
        };
        Ok(Self { targets, requests, headers: HeaderMap::new(), description })
    }

    /// An app's `paths`, by turns. Each may have a query.
    pub fn paths(paths: &[String], requests: u64) -> Result<Self> {
        ensure!(!paths.is_empty(), "there is nothing to request: no path was given");
        let targets = paths
            .iter()
            .map(|path| Target::new(utf8_percent_encode(path, TYPED).to_string(), Shape::Page))
            .collect::<Result<_>>()?;
        let description = format!("GET {}", paths.join(", "));
        Ok(Self { targets, requests, headers: HeaderMap::new(), description })
    }

    /// Sends these headers with every request. They are never written to a report.
    pub fn with_headers(mut self, headers: impl IntoIterator<Item = Header>) -> Self {
        for Header(name, value) in headers {
            self.headers.append(name, value);
        }
        self
    }

    /// The index of the target of the request with this number.
    pub(crate) fn target_of(&self, request: u64) -> usize {
        (request % self.targets.len() as u64) as usize
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.description)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn uris(workload: &Workload) -> Vec<String> {
        workload.targets.iter().map(|target| target.uri.to_string()).collect()
    }

    fn catalog(hot: &str, seed: u64) -> Vec<String> {
        let ids: Vec<_> = (0..100).map(|n| n.to_string()).collect();
        uris(&Workload::catalog(&ids, hot.parse().unwrap(), 1000, seed).unwrap())
    }

    #[test]
    fn every_hot_record_is_looked_up_and_walked_and_no_other() {
        let mut requested = catalog("3%", 1);
        requested.sort();
        let both = |n| [format!("/records/{n}"), format!("/records/{n}/related")];
        assert_eq!(requested, (0..3).flat_map(both).collect::<Vec<_>>());
    }

    #[test]
    fn the_seed_decides_the_order() {
        assert_eq!(catalog("50%", 1), catalog("0.5", 1));
        assert_ne!(catalog("50%", 1), catalog("50%", 2));
    }

    #[test]
    fn an_id_stays_one_path_segment() {
        let workload = Workload::catalog(&["a/../é ?".into()], Share(1.0), 2, 0).unwrap();
        assert_eq!(uris(&workload)[0], "/records/a%2F%2E%2E%2F%C3%A9%20%3F");
    }

    #[test]
    fn a_typed_path_is_escaped_once() {
        let workload = Workload::paths(&["/café?q=a b&r=%2F".into()], 1).unwrap();
        assert_eq!(uris(&workload), ["/caf%C3%A9?q=a%20b&r=%2F"]);
        assert!(Workload::paths(&["login".into()], 1).is_err());
    }

    #[test]
    fn a_share_is_above_none_and_up_to_all() {
        for bad in ["0%", "101%", "10", "-1%", "NaN", "inf%", "", "%"] {
            assert!(bad.parse::<Share>().is_err(), "{bad}");
        }
        assert_eq!("0.001%".parse::<Share>().unwrap().of(10), 1);
    }
}
