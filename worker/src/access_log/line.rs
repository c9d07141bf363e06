//! A finished request in each of the access log's layouts.

use std::borrow::Cow;
use std::io::{self, Write};
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use base64::Engine;
use http::header::{AUTHORIZATION, REFERER, USER_AGENT};

use super::entry::Entry;
use super::template::{AccessTemplate, Atom, Part};

/// A template's line is cut here, so that a batch still fits in one packet to the supervisor.
const LONGEST_LINE: usize = 64 << 10;

pub(super) struct Line<'e> {
    pub(super) entry: &'e Entry,
    pub(super) status: u16,
    pub(super) bytes: u64,
    pub(super) duration: Duration,
}

impl Line<'_> {
    pub(super) fn write_combined(&self, out: &mut Vec<u8>) -> io::Result<()> {
        match self.remote() {
            Some(ip) => write!(out, "{ip}")?,
            None => out.push(b'-'),
        }
        let [referer, user_agent] = [REFERER, USER_AGENT]
            .map(|name| self.entry.request_headers.get(&name).unwrap_or(b"-").escape_ascii());
        let (request, Self { status, bytes, .. }) = (self.request_line(), self);
        let (time, request) = (now(), request.escape_ascii());
        writeln!(out, " - - {time} \"{request}\" {status} {bytes} \"{referer}\" \"{user_agent}\"")
    }

    pub(super) fn write_json(&self, out: &mut Vec<u8>) -> io::Result<()> {
        let [method, target, protocol] = self.entry.request_line().map(String::from_utf8_lossy);
        let header = |name| self.entry.request_headers.get(&name).map(String::from_utf8_lossy);
        let line = serde_json::json!({
            "time": humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
            "pid": std::process::id(),
            "remote": self.remote(),
            "method": method,
            "target": target,
            "protocol": protocol,
            "status": self.status,
            "bytes": self.bytes,
            "seconds": self.duration.as_secs_f64(),
            "referer": header(REFERER),
            "user_agent": header(USER_AGENT),
        });
        writeln!(out, "{line}")
    }

    pub(super) fn write_template(
        &self,
        template: &AccessTemplate,
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        let mut line = String::new();
        for part in &template.parts {
            match part {
                Part::Text(text) => line += text,
                Part::Field(atom, style) => {
                    style.write(self.atom(atom).as_deref().unwrap_or(b"-"), &mut line);
                }
            }
        }
        let end = (0..=LONGEST_LINE.min(line.len())).rfind(|&at| line.is_char_boundary(at));
        writeln!(out, "{}", &line[..end.unwrap_or(0)])
    }

    fn atom(&self, atom: &Atom) -> Option<Cow<'_, [u8]>> {
        let Entry { request_headers, response_headers, .. } = self.entry;
        let [method, target, protocol] = self.entry.request_line();
        let (path, query) = match memchr::memchr(b'?', target) {
            Some(mark) => (&target[..mark], &target[mark + 1..]),
            None => (target, &[][..]),
        };
        let text = |value: &dyn ToString| Cow::from(value.to_string().into_bytes());
        Some(match atom {
            Atom::RequestHeader(name) => request_headers.get(name)?.into(),
            Atom::ResponseHeader(name) => response_headers.get(name)?.into(),
            Atom::Letter('h') => text(&self.remote()?),
            Atom::Letter('u') => basic_user(request_headers.get(&AUTHORIZATION)?)?.into(),
            Atom::Letter('t') => text(&now()),
            Atom::Letter('r') => self.request_line().into(),
            Atom::Letter('m') => method.into(),
            Atom::Letter('U') => percent_encoding::percent_decode(path).into(),
            Atom::Letter('q') => query.into(),
            Atom::Letter('H') => protocol.into(),
            Atom::Letter('s') => text(&self.status),
            Atom::Letter('b' | 'B') => text(&self.bytes),
            Atom::Letter('f') => request_headers.get(&REFERER)?.into(),
            Atom::Letter('a') => request_headers.get(&USER_AGENT)?.into(),
            Atom::Letter('T') => text(&self.duration.as_secs()),
            Atom::Letter('M') => text(&self.duration.as_millis()),
            Atom::Letter('D') => text(&self.duration.as_micros()),
            Atom::Letter('L') => text(&format_args!("{:.6}", self.duration.as_secs_f64())),
            Atom::Letter('p') => text(&format_args!("<{}>", std::process::id())),
            Atom::Letter(_) => return None,
        })
    }

    fn remote(&self) -> Option<IpAddr> {
        self.entry.peer.remote.map(|address| address.ip())
    }

    fn request_line(&self) -> Vec<u8> {
        let mut line = self.entry.request_line().join(&b' ');
        line.truncate(line.trim_ascii_end().len());
        if line.is_empty() { b"-".into() } else { line }
    }
}

/// As the common log format has it.
fn now() -> String {
    // "Mon, 21 Dec 2026 06:08:25 GMT" has every part at a fixed place.
    let date = httpdate::fmt_http_date(SystemTime::now());
    let (day, month, year, time) = (&date[5..7], &date[8..11], &date[12..16], &date[17..25]);
    format!("[{day}/{month}/{year}:{time} +0000]")
}

fn basic_user(authorization: &[u8]) -> Option<Vec<u8>> {
    let (scheme, credentials) = authorization.split_at_checked("basic ".len())?;
    let credentials = scheme.eq_ignore_ascii_case(b"basic ").then_some(credentials.trim_ascii())?;
    let mut user = base64::engine::general_purpose::STANDARD.decode(credentials).ok()?;
    user.truncate(memchr::memchr(b':', &user)?);
    Some(user)
}
