//! One event, as text or as JSON.

use std::fmt::{self, Write};
use std::time::SystemTime;

use coldfork_format::printable;
use coldfork_worker::Identity;
use serde_json::Value;
use tracing::field::{Field, Visit};
use tracing::{Event, Level};

use crate::protocol::MAX_PACKET;
use crate::shorten::shorten;

/// The most text in a line. Escaped, it still fits in a packet.
const ROOM: usize = MAX_PACKET / 8;

pub(super) struct Line {
    level: Level,
    message: String,
    fields: Vec<(&'static str, Value)>,
    room: usize,
}

impl Line {
    pub(super) fn of(event: &Event<'_>, worker: Option<&Identity>) -> Self {
        let level = *event.metadata().level();
        let mut line = Self { level, message: String::new(), fields: Vec::new(), room: ROOM };
        if let Some(Identity { worker, generation, .. }) = worker {
            line.fields = vec![("worker", (*worker).into()), ("generation", (*generation).into())];
        }
        event.record(&mut line);
        line
    }

    /// A text of several lines goes below, indented, where it cannot pass for a line of the log.
    pub(super) fn text(&self) -> String {
        let mut out = format!("{} {:5} [{}] ", now(), self.level, std::process::id());
        let mut below = String::new();
        let (headline, rest) = self.message.split_once('\n').unwrap_or((&self.message, ""));
        out += &printable(headline);
        push_indented(&mut below, rest);
        for (name, value) in &self.fields {
            let _ = match value {
                Value::String(text) if text.contains('\n') => {
                    push_indented(&mut below, text);
                    Ok(())
                }
                Value::String(text) if is_one_word(text) => write!(out, " {name}={text}"),
                Value::String(text) => write!(out, " {name}={text:?}"),
                other => write!(out, " {name}={other}"),
            };
        }
        out + "\n" + &below
    }

    pub(super) fn json(&self) -> String {
        let (level, message) = (self.level.as_str().to_lowercase(), Value::from(&*self.message));
        let mut out = format!(r#"{{"time":"{}","level":"{level}","message":{message}"#, now());
        let mut names = vec!["time", "level", "message"];
        for (name, value) in [&("pid", std::process::id().into())].into_iter().chain(&self.fields) {
            // An app's field must not take the place of one of ours.
            let suffix = if names.contains(name) { "_" } else { "" };
            let _ = write!(out, ",{}:{value}", Value::from(format!("{name}{suffix}")));
            names.push(name);
        }
        out + "}\n"
    }
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, text: &str) {
        let text = shorten(text, self.room).into_owned();
        self.room = self.room.saturating_sub(text.len());
        match field.name() {
            "message" => self.message = text,
            name => self.fields.push((name, text.into())),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.fields.push((field.name(), value.into()));
    }
}

fn now() -> impl fmt::Display {
    humantime::format_rfc3339_millis(SystemTime::now())
}

fn is_one_word(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'"')
}

fn push_indented(out: &mut String, text: &str) {
    for line in text.lines() {
        out.push_str("  ");
        out.push_str(&printable(line));
        out.push('\n');
    }
}
