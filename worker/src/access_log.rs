//! One line per request.

use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use http::header::{REFERER, USER_AGENT};
use http::{HeaderValue, Method, StatusCode, Uri, Version};
use serde::{Deserialize, Serialize};

use crate::Peer;

/// Lines are handed over when they reach this size, or at the next heartbeat.
const BATCH: usize = 16 << 10;
/// The most that is logged of any text that a client chose.
const FIELD: usize = 2048;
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
    lines: Vec<u8>,
    sink: Sink,
}

type Sink = Box<dyn Fn(&[u8]) + Send>;

/// What is logged of a request, kept until its response ends.
pub(crate) struct Entry {
    peer: Peer,
    method: Method,
    uri: Uri,
    version: Version,
    referer: Option<HeaderValue>,
    user_agent: Option<HeaderValue>,
}

impl Entry {
    pub(crate) fn new<B>(request: &http::Request<B>, peer: Peer) -> Self {
        Self {
            peer,
            method: request.method().clone(),
            uri: request.uri().clone(),
            version: request.version(),
            referer: request.headers().get(REFERER).cloned(),
            user_agent: request.headers().get(USER_AGENT).cloned(),
        }
    }
}

/// A finished request, with the client's texts cut to size.
struct Line<'e> {
    remote: Option<std::net::IpAddr>,
    method: &'e [u8],
    target: &'e [u8],
    version: Version,
    referer: Option<&'e [u8]>,
    user_agent: Option<&'e [u8]>,
    status: u16,
    bytes: u64,
    duration: Duration,
}

impl AccessLog {
    /// A log that calls `sink` with each batch.
    pub fn new(format: LogFormat, sink: impl Fn(&[u8]) + Send + 'static) -> Self {
        Self { format, lines: Vec::new(), sink: Box::new(sink) }
    }

    pub(crate) fn record(
        &mut self,
        entry: &Entry,
        status: Option<StatusCode>,
        bytes: u64,
        duration: Duration,
    ) {
        let target = entry.uri.path_and_query().map_or("", |target| target.as_str());
        let line = Line {
            remote: entry.peer.remote.map(|address| address.ip()),
            method: cut(entry.method.as_str().as_bytes()),
            target: cut(target.as_bytes()),
            version: entry.version,
            referer: entry.referer.as_ref().map(|value| cut(value.as_bytes())),
            user_agent: entry.user_agent.as_ref().map(|value| cut(value.as_bytes())),
            status: status.map_or(CLIENT_LEFT, u16::from),
            bytes,
            duration,
        };
        let written = match self.format {
            LogFormat::Text => line.write_combined(&mut self.lines),
            LogFormat::Json => line.write_json(&mut self.lines),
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

fn cut(text: &[u8]) -> &[u8] {
    &text[..text.len().min(FIELD)]
}

impl Line<'_> {
    fn write_combined(&self, out: &mut Vec<u8>) -> io::Result<()> {
        match self.remote {
            Some(ip) => write!(out, "{ip}")?,
            None => out.push(b'-'),
        }
        // "Mon, 21 Dec 2026 06:08:25 GMT" has every part at a fixed place.
        let date = httpdate::fmt_http_date(SystemTime::now());
        let (day, month, year, time) = (&date[5..7], &date[8..11], &date[12..16], &date[17..25]);
        let [referer, user_agent] =
            [self.referer, self.user_agent].map(|text| text.unwrap_or(b"-").escape_ascii());
        writeln!(
            out,
            " - - [{day}/{month}/{year}:{time} +0000] \"{} {} {:?}\" {} {} \"{referer}\" \"{user_agent}\"",
            self.method.escape_ascii(),
            self.target.escape_ascii(),
            self.version,
            self.status,
            self.bytes,
        )
    }

    fn write_json(&self, out: &mut Vec<u8>) -> io::Result<()> {
        let text = String::from_utf8_lossy;
        let line = serde_json::json!({
            "time": humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
            "pid": std::process::id(),
            "remote": self.remote,
            "method": text(self.method),
            "target": text(self.target),
            "protocol": format!("{:?}", self.version),
            "status": self.status,
            "bytes": self.bytes,
            "seconds": self.duration.as_secs_f64(),
            "referer": self.referer.map(text),
            "user_agent": self.user_agent.map(text),
        });
        writeln!(out, "{line}")
    }
}
