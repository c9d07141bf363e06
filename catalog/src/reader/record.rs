//! What makes a parsed value a record, and what to say when it is not one.

use anyhow::{Error, Result, anyhow, bail, ensure};

use super::excerpt::{EXCERPT, excerpt, listing};
use super::input::Position;
use super::tape::{Key, Tape, Token};

/// The names of the two fields that mean something to the catalog.
#[derive(Clone, Debug)]
pub(crate) struct Fields {
    pub(crate) id: String,
    pub(crate) links: String,
}

/// An object with an id, and with links that are an array if it has any.
pub(crate) struct Record<'a> {
    pub(crate) tape: Tape<'a>,
    pub(crate) start: Position,
    pub(crate) key: Key<'a>,
    /// Where its id is on the tape.
    pub(crate) id: usize,
    /// Where its array of links is on the tape.
    pub(crate) links: Option<usize>,
}

impl<'a> Record<'a> {
    pub(super) fn new(tape: Tape<'a>, start: Position, fields: &Fields) -> Result<Self> {
        ensure!(
            matches!(tape.tokens[0], Token::Object(_)),
            "{start}: the record is {}, not an object\n\
             help: each record is a JSON object with the field {:?}",
            tape.tokens[0].describe(),
            fields.id,
        );
        let [id, links] = tape.find(0, [&fields.id, &fields.links]);
        let id = id.ok_or_else(|| no_id(tape, start, fields))?;
        let is_id = !matches!(tape.tokens[id], Token::Null | Token::Bool(_));
        let Some(key) = tape.key(id).filter(|_| is_id) else {
            bail!(
                "{start}: the record's {:?} is {}, not a string or a number\n\
                 help: give it one, or choose another field with --id-field",
                fields.id,
                tape.tokens[id].describe(),
            );
        };
        let links = match links.map(|at| (at, tape.tokens[at])) {
            None | Some((_, Token::Null)) => None,
            Some((at, Token::Array(_))) => Some(at),
            Some((_, other)) => bail!(
                "{start}: the record's {:?} is {}, not an array of ids\n\
                 help: make it an array, or name another field, even one that no record has, \
                 with --links-field",
                fields.links,
                other.describe(),
            ),
        };
        Ok(Self { tape, start, key, id, links })
    }

    /// The error for a record whose key an earlier one has.
    pub(crate) fn repeated(&self) -> Error {
        let id = match &self.key {
            Key::Text(text) => excerpt(text),
            Key::Escaped(json) => json.chars().take(EXCERPT).collect(),
        };
        anyhow!(
            "{}: the id {id} is repeated: an earlier record has it\n\
             help: remove one of the two, or choose a unique field with --id-field",
            self.start
        )
    }
}

#[cold]
fn no_id(tape: Tape, start: Position, fields: &Fields) -> Error {
    let names = || tape.members(0).map(|member| member.0);
    let usable = || {
        let is_usable = |at: usize| matches!(tape.tokens[at], Token::Str(_) | Token::Int(_));
        tape.members(0).filter(move |member| is_usable(member.1)).map(|member| member.0)
    };
    let choose = |name| format!("choose the field with --id-field {}", listing([name].into_iter()));
    let unwrap = |path| format!("if the records are inside it, take them out: jq -c '{path}[]'");
    let alike = usable().find(|name| name.to_lowercase().ends_with(&fields.id.to_lowercase()));
    let help = (alike.map(choose))
        .or_else(|| path_to_records(tape, 0, &fields.id).map(unwrap))
        .or_else(|| usable().next().map(choose))
        .unwrap_or_else(|| "give each record one, or choose another with --id-field".to_owned());
    let has = if names().next().is_some() { listing(names()) } else { "no fields".to_owned() };
    anyhow!("{start}: the record has no {:?} field (it has: {has})\nhelp: {help}", fields.id)
}

/// The path, in `jq`'s notation, from the value at `at` to an array or object full of records.
fn path_to_records(tape: Tape, at: usize, id: &str) -> Option<String> {
    let is_record = |at| tape.find(at, [id])[0].is_some();
    let holds_records = match tape.tokens[at] {
        Token::Array(1..) => is_record(at + 1),
        Token::Object(2..) => tape.members(at).all(|(_, value)| is_record(value)),
        _ => false,
    };
    if holds_records {
        return Some(".".to_owned());
    }
    tape.members(at).find_map(|(name, value)| {
        let rest = path_to_records(tape, value, id)?;
        Some(format!(".{}{}", listing([name].into_iter()), rest.trim_end_matches('.')))
    })
}
