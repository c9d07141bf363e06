//! Reads records from a file as people have it, one at a time, in memory that does not grow.
//!
//! Bytes pass through [`decode`] to an [`input`] window, and the [`parser`] puts each record on a
//! [`tape`]. This module finds the records: at the top level, in arrays there, or in a [`wrapper`].

mod decode;
mod input;
mod parser;
mod rewind;
mod tape;
#[cfg(test)]
mod tests;
mod wrapper;

use std::fs::File;
use std::io::Read;

use anyhow::{Error, Result, anyhow, bail, ensure};

use self::parser::Parser;
use self::rewind::Rewindable;
pub(super) use self::tape::{Key, Tape, Token};

/// The names of the two fields that mean something to the catalog.
#[derive(Clone, Debug)]
pub(super) struct Fields {
    pub(super) id: String,
    pub(super) links: String,
}

pub(super) struct Reader {
    parser: Parser<'static>,
    fields: Fields,
    place: Place,
    /// The member of a wrapping object whose array is being read.
    member: Option<wrapper::Member>,
    has_records: bool,
}

#[derive(Clone, Copy)]
enum Place {
    TopLevel,
    InArray { is_first: bool },
}

impl Reader {
    pub(super) fn file(file: File, fields: Fields) -> Result<Self> {
        Self::new(Rewindable::file(file)?, fields)
    }

    pub(super) fn pipe(pipe: impl Read + 'static, fields: Fields) -> Result<Self> {
        Self::new(Rewindable::pipe(pipe), fields)
    }

    fn new(mut bytes: Rewindable, fields: Fields) -> Result<Self> {
        let member = wrapper::Member::find(Parser::new(decode::to_utf8(&mut bytes)?), &fields)?;
        let mut parser = Parser::new(decode::to_utf8(bytes.rewind()?)?);
        let mut place = Place::TopLevel;
        if let Some(member) = &member {
            member.enter(&mut parser)?;
            place = Place::InArray { is_first: true };
        }
        Ok(Self { parser, fields, place, member, has_records: false })
    }

    pub(super) fn fields(&self) -> &Fields {
        &self.fields
    }

    pub(super) fn next_record(&mut self) -> Result<Option<Record<'_>>> {
        if !self.find_record()? {
            // An empty catalog is far more often a file caught half written, or a pipe already
            // read, than what was meant. As an error it leaves a running generation serving.
            ensure!(
                self.has_records,
                "there are no records\nhelp: check that the file is whole; a pipe is read only once"
            );
            return Ok(None);
        }
        self.has_records = true;
        self.parser.input.peek()?;
        let line = self.parser.input.line();
        Record::new(self.parser.value()?, line, &self.fields).map(Some)
    }

    /// Moves to the start of the next record, if there is one.
    fn find_record(&mut self) -> Result<bool> {
        loop {
            match self.place {
                Place::TopLevel => match self.parser.input.peek_between_records()? {
                    Some(b'[') => {
                        self.parser.input.advance(1);
                        self.place = Place::InArray { is_first: true };
                    }
                    next => return Ok(next.is_some()),
                },
                Place::InArray { is_first } => {
                    if self.parser.has_item(b']', is_first)? {
                        self.place = Place::InArray { is_first: false };
                        return Ok(true);
                    }
                    self.place = Place::TopLevel;
                    if let Some(member) = self.member.take() {
                        member.leave(&mut self.parser, &self.fields)?;
                    }
                }
            }
        }
    }
}

/// An object with an id, and with links that are an array if it has any.
pub(super) struct Record<'a> {
    pub(super) tape: Tape<'a>,
    /// The line that it starts on.
    pub(super) line: u64,
    pub(super) key: Key<'a>,
    /// Where its id is on the tape.
    pub(super) id: usize,
    /// Where its array of links is on the tape.
    pub(super) links: Option<usize>,
}

impl<'a> Record<'a> {
    fn new(tape: Tape<'a>, line: u64, fields: &Fields) -> Result<Self> {
        ensure!(
            matches!(tape.tokens[0], Token::Object(_)),
            "line {line}: the record is {}, not an object\n\
             help: each record is a JSON object with the field {:?}",
            tape.tokens[0].describe(),
            fields.id,
        );
        let id = tape.member(&fields.id).ok_or_else(|| no_id(tape, line, fields))?;
        let is_id = !matches!(tape.tokens[id], Token::Null | Token::Bool(_));
        let Some(key) = tape.key(id).filter(|_| is_id) else {
            bail!(
                "line {line}: the record's {:?} is {}, not a string or a number\n\
                 help: give it one, or choose another field with --id-field",
                fields.id,
                tape.tokens[id].describe(),
            );
        };
        let links = match tape.member(&fields.links).map(|at| (at, tape.tokens[at])) {
            None | Some((_, Token::Null)) => None,
            Some((at, Token::Array(_))) => Some(at),
            Some((_, other)) => bail!(
                "line {line}: the record's {:?} is {}, not an array of ids\n\
                 help: make it an array, or choose another field with --links-field",
                fields.links,
                other.describe(),
            ),
        };
        Ok(Self { tape, line, key, id, links })
    }

    /// The error for a record whose key an earlier one has.
    pub(super) fn repeated(&self) -> Error {
        let id = match &self.key {
            Key::Text(text) => excerpt(text),
            Key::Escaped(json) => json.chars().take(EXCERPT).collect(),
        };
        anyhow!(
            "line {}: the id {id} is repeated: an earlier record has it\n\
             help: remove one of the two, or choose a unique field with --id-field",
            self.line
        )
    }
}

fn no_id(tape: Tape, line: u64, fields: &Fields) -> Error {
    let names = || tape.members().map(|member| member.0);
    let usable = || {
        let is_usable = |at: usize| matches!(tape.tokens[at], Token::Str(_) | Token::Int(_));
        tape.members().filter(move |member| is_usable(member.1)).map(|member| member.0)
    };
    let alike = usable().find(|name| name.to_lowercase().ends_with(&fields.id.to_lowercase()));
    let help = match alike.or(usable().next()) {
        Some(name) => format!("choose the field with --id-field {}", listing([name].into_iter())),
        None => "give each record one, or choose another field with --id-field".to_owned(),
    };
    let has = if names().next().is_some() { listing(names()) } else { "no fields".to_owned() };
    anyhow!("line {line}: the record has no {:?} field (it has: {has})\nhelp: {help}", fields.id)
}

/// How many characters of the file's text a message shows.
const EXCERPT: usize = 60;

/// Text from the file, made safe to show: quoted, escaped and short.
fn excerpt(text: &str) -> String {
    match text.char_indices().nth(EXCERPT) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// The first few names, in quotes only where they need them.
fn listing<'a>(mut names: impl Iterator<Item = &'a str>) -> String {
    let is_word = |name: &str| {
        (1..EXCERPT).contains(&name.len()) && name.chars().all(|c| c.is_alphanumeric() || c == '_')
    };
    let show = |name| if is_word(name) { name.to_owned() } else { excerpt(name) };
    let shown: Vec<_> = names.by_ref().take(12).map(show).collect();
    shown.join(", ") + if names.next().is_some() { ", ..." } else { "" }
}
