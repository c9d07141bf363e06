//! Whether a response is right.

use std::cell::Cell;

use http::StatusCode;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use super::workload::{Shape, Workload};

/// Parsing every body would make the client, not the server, set the pace. Parsing each target's
/// first would slow the first run alone. The stride is odd, so that it meets both shapes.
const PARSE_EVERY: u64 = 15;

/// Enough of a response to tell it from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Digest {
    status: StatusCode,
    length: usize,
    checksum: u32,
}

/// What is wrong with a response.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Flaw {
    /// An app's page failed the first time that it was asked for: the path is probably wrong.
    #[error("answered {0}")]
    Refused(StatusCode),
    #[error("answered {0}")]
    Status(StatusCode),
    #[error("answered with JSON of the wrong shape")]
    Shape,
    #[error("answered differently from before")]
    Changed,
}

/// The first answer to each target, in whichever run. Every later answer must match it.
pub(crate) struct Answers(Vec<Cell<Option<Digest>>>);

impl Answers {
    pub(crate) fn new(workload: &Workload) -> Self {
        Self(vec![Cell::new(None); workload.targets.len()])
    }

    pub(super) fn check(
        &self,
        workload: &Workload,
        request: u64,
        status: StatusCode,
        body: &[u8],
    ) -> Result<(), Flaw> {
        let target = workload.target_of(request);
        let (shape, first) = (workload.targets[target].shape, &self.0[target]);
        let body = match shape {
            Shape::Page if status.as_u16() < 400 => &[],
            Shape::Page if first.get().is_none() => return Err(Flaw::Refused(status)),
            _ if status != StatusCode::OK => return Err(Flaw::Status(status)),
            _ if !has_shape(body, shape, request.is_multiple_of(PARSE_EVERY)) => {
                return Err(Flaw::Shape);
            }
            _ => body,
        };
        let digest = Digest { status, length: body.len(), checksum: crc32fast::hash(body) };
        match first.get() {
            Some(first) if first != digest => return Err(Flaw::Changed),
            Some(_) => {}
            None => first.set(Some(digest)),
        }
        Ok(())
    }
}

#[derive(Deserialize)]
#[expect(dead_code, reason = "parsing is the check")]
struct Step {
    depth: u8,
    via: IgnoredAny,
    record: IgnoredAny,
}

fn has_shape(body: &[u8], shape: Shape, parse: bool) -> bool {
    match (shape, body) {
        (Shape::Record, [b'{', .., b'}']) => !parse || parses::<IgnoredAny>(body),
        (Shape::Walk, [b'[', .., b']']) => !parse || parses::<Vec<Step>>(body),
        _ => false,
    }
}

/// The catalog writes `NaN` and `Infinity` as Python does, and `serde_json` knows neither.
fn parses<T: DeserializeOwned>(body: &[u8]) -> bool {
    let finite = |text: &str| text.replace("NaN", "0").replace("Infinity", "0");
    serde_json::from_slice::<T>(body).is_ok()
        || str::from_utf8(body).is_ok_and(|text| serde_json::from_str::<T>(&finite(text)).is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_catalog_must_answer_200_in_shape_and_the_same_each_time() {
        let workload = Workload::catalog(&["a".into()], "1".parse().unwrap(), 99, 0).unwrap();
        let answers = Answers::new(&workload);
        let check = |request, status, body: &str| {
            answers.check(&workload, request, status, body.as_bytes())
        };
        let (ok, missing) = (StatusCode::OK, StatusCode::NOT_FOUND);
        assert_eq!(check(0, missing, "{}"), Err(Flaw::Status(missing)));
        assert_eq!(check(0, ok, "{oops}"), Err(Flaw::Shape));
        assert_eq!(check(0, ok, r#"{"id":"a"}"#), Ok(()));
        assert_eq!(check(2, ok, r#"{"id":"a"}"#), Ok(()));
        assert_eq!(check(4, ok, r#"{"id":"b"}"#), Err(Flaw::Changed));
        assert_eq!(check(1, ok, "{}"), Err(Flaw::Shape));
        assert_eq!(check(15, ok, r#"[{"depth":1}]"#), Err(Flaw::Shape));
        assert_eq!(check(15, ok, r#"[{"depth":1,"via":"a","record":{}}]"#), Ok(()));
    }

    #[test]
    fn a_page_may_change_its_body_but_not_its_status() {
        let workload = Workload::paths(&["/".into()], 9).unwrap();
        let answers = Answers::new(&workload);
        let check = |status, body: &str| answers.check(&workload, 0, status, body.as_bytes());
        let broken = StatusCode::INTERNAL_SERVER_ERROR;
        assert_eq!(check(broken, ""), Err(Flaw::Refused(broken)));
        assert_eq!(check(StatusCode::OK, "now"), Ok(()));
        assert_eq!(check(StatusCode::OK, "later"), Ok(()));
        assert_eq!(check(StatusCode::FOUND, ""), Err(Flaw::Changed));
        assert_eq!(check(broken, ""), Err(Flaw::Status(broken)));
    }
}
