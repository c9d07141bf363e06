//! One line per request.

mod entry;
mod line;
mod template;

use std::time::Duration;

use http::StatusCode;
use http::header::{AUTHORIZATION, HeaderMap, HeaderName, REFERER, USER_AGENT};
use serde::{Deserialize, Serialize};

pub(crate) use self::entry::Entry;
use self::entry::Headers;
use self::line::Line;
pub use self::template::AccessTemplate;
use self::template::{Atom, Part};
use crate::Peer;

/// Lines are handed over when they reach this size, or at the next heartbeat.
const BATCH: usize = 16 << 10;
/// The status logged for a client that left before its response, as nginx has it.
const CLIENT_LEFT: u16 = 499;

/// How log lines are written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[non_exhaustive]
pub enum LogFormat {
    /// For people; the access log is in the combined log format
    #[default]
    Text,
    /// One JSON object a line
    Json,
}

/// Formats a worker's requests, and hands them on in batches of whole lines.
pub struct AccessLog {
    format: LogFormat,
    template: Option<AccessTemplate>,
    /// The headers that a line shows.
    of_request: Vec<HeaderName>,
    of_response: Vec<HeaderName>,
    /// Whether the app logs the requests that it answers, as of now.
    app_logs: fn() -> bool,
    lines: Vec<u8>,
    sink: Sink,
}

type Sink = Box<dyn Fn(&[u8]) + Send>;

impl AccessLog {
    /// A log that calls `sink` with each batch.
    pub fn new(format: LogFormat, sink: impl Fn(&[u8]) + Send + 'static) -> Self {
        let (template, of_response, lines) = Default::default();
        let of_request = vec![REFERER, USER_AGENT];
        Self {
            format,
            template,
            of_request,
            of_response,
            app_logs: || false,
            lines,
            sink: Box::new(sink),
        }
    }

    /// Lays lines out by `template`, if there is one, in place of the format.
    pub fn with_template(mut self, template: Option<AccessTemplate>) -> Self {
        for part in template.iter().flat_map(|template| &template.parts) {
            match part {
                Part::Field(Atom::RequestHeader(name), _) => self.of_request.push(name.clone()),
                Part::Field(Atom::ResponseHeader(name), _) => self.of_response.push(name.clone()),
                Part::Field(Atom::Letter('u'), _) => self.of_request.push(AUTHORIZATION),
                _ => {}
            }
        }
        Self { template, ..self }
    }

    /// Logs only refusals and upgrades, whenever `app_logs` the rest.
    pub fn beside_app(self, app_logs: fn() -> bool) -> Self {
        Self { app_logs, ..self }
    }

    pub(crate) fn leaves_answers_to_app(&self) -> bool {
        (self.app_logs)()
    }

    pub(crate) fn begin<B>(&self, request: &http::Request<B>, peer: Peer) -> Entry {
        Entry::new(request, peer, &self.of_request)
    }

    pub(crate) fn note_response(&self, entry: &mut Entry, headers: &HeaderMap) {
        entry.response_headers = Headers::pick(headers, &self.of_response);
    }

    pub(crate) fn record(
        &mut self,
        entry: &Entry,
        status: Option<StatusCode>,
        bytes: u64,
        duration: Duration,
    ) {
        let line = Line { entry, status: status.map_or(CLIENT_LEFT, u16::from), bytes, duration };
        let written = match (&self.template, self.format) {
            (Some(template), _) => line.write_template(template, &mut self.lines),
            (None, LogFormat::Text) => line.write_combined(&mut self.lines),
            (None, LogFormat::Json) => line.write_json(&mut self.lines),
        };
        written.expect("a Vec takes any write");
        if self.lines.len() >= BATCH {
            self.flush();
        }
    }

    pub(crate) fn flush(&mut self) {
        if !self.lines.is_empty() {
            (self.sink)(&self.lines);
            self.lines.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn logged(template: Option<&str>, entry: impl Fn(&AccessLog) -> Entry) -> String {
        let template = template.map(|text| text.parse().unwrap());
        let mut log = AccessLog::new(LogFormat::Text, |_| {}).with_template(template);
        let entry = entry(&log);
        log.record(&entry, Some(StatusCode::IM_A_TEAPOT), 7, Duration::from_micros(1_234_567));
        String::from_utf8(log.lines).unwrap()
    }

    #[test]
    fn a_template_has_gunicorns_fields() {
        let entry = |log: &AccessLog| {
            let request = http::Request::post("/a%20b?c=d").header("x-id", "1").header("x-id", "2");
            let request = request.header("authorization", "Basic YW5uOnNlY3JldA==").body(());
            let mut entry = log.begin(&request.unwrap(), Peer::default());
            let response = http::Response::builder().header("etag", "e").body(()).unwrap();
            log.note_response(&mut entry, response.headers());
            entry
        };
        let template = "%(u)s|%(r)s|%(m)s|%(U)s|%(q)s|%(s)s|%(B)s|%(T)s|%(M)s|%(D)s|%(L)s|\
                        %({X-Id}i)s|%({HTTP_X_ID}e)s|%({etag}o)s|%({no}i)s|%(a)s|%(other)s";
        assert_eq!(
            logged(Some(template), entry),
            "ann|POST /a%20b?c=d HTTP/1.1|POST|/a b|c=d|418|7|1|1234|1234567|1.234567|2|2|e|-|-|-\n"
        );
    }

    #[test]
    fn a_request_that_was_not_parsed_is_logged_as_it_came() {
        let line = |text: &[u8]| logged(None, |_| Entry::unparsed(text, Peer::default()));
        assert!(line(b"\x16\x03 \"").ends_with("] \"\\x16\\x03 \\\"\" 418 7 \"-\" \"-\"\n"));
        assert!(line(b"").contains("] \"-\" 418"));
    }
}
