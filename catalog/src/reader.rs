//! Reads records from a file as people have it, one at a time, in memory that does not grow.
//!
//! Bytes pass through [`decode`] to an [`input`] window, and the [`parser`] puts each record on a
//! [`tape`]. This module finds each [`record`]: at the top level, in an array there, or in a
//! [`wrapper`].

mod decode;
mod excerpt;
mod foreign;
mod input;
mod parser;
mod record;
mod rewind;
mod tape;
#[cfg(test)]
mod tests;
mod wrapper;

use std::fs::File;
use std::io::Read;

use anyhow::{Result, ensure};

pub use self::decode::to_utf8;
pub(crate) use self::excerpt::excerpt;
use self::parser::Parser;
pub(crate) use self::record::{Fields, Record};
use self::rewind::Rewindable;
pub(crate) use self::tape::{Key, Tape, Token};

pub(crate) struct Reader {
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
    /// `room` is as for [`leave_room`](Self::leave_room).
    pub(crate) fn file(file: File, fields: Fields, room: u64) -> Result<Self> {
        Self::new(Rewindable::file(file)?, fields, room)
    }

    pub(crate) fn pipe(pipe: impl Read + 'static, fields: Fields, room: u64) -> Result<Self> {
        Self::new(Rewindable::pipe(pipe), fields, room)
    }

    fn new(mut bytes: Rewindable, fields: Fields, room: u64) -> Result<Self> {
        let (head, whole) = decode::peek(&mut bytes, foreign::SAMPLE)?;
        foreign::refuse_binary(&head)?;
        let mut survey = Parser::new(decode::to_utf8(whole)?, room);
        if !matches!(survey.input.peek_between_records()?, Some(b'{' | b'[')) {
            foreign::refuse_text(survey.input.ahead(foreign::SAMPLE)?)?;
        }
        let member = wrapper::Member::find(survey, &fields)?;
        let mut parser = Parser::new(decode::to_utf8(bytes.rewind()?)?, room);
        let mut place = Place::TopLevel;
        if let Some(member) = &member {
            member.enter(&mut parser)?;
            place = Place::InArray { is_first: true };
        }
        Ok(Self { parser, fields, place, member, has_records: false })
    }

    pub(crate) fn fields(&self) -> &Fields {
        &self.fields
    }

    /// Refuses from now on a record that would take more than `room` bytes to read and to build.
    pub(crate) fn leave_room(&mut self, room: u64) {
        self.parser.input.room = room;
    }

    pub(crate) fn next_record(&mut self) -> Result<Option<Record<'_>>> {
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
        let start = self.parser.input.position();
        Record::new(self.parser.value()?, start, &self.fields).map(Some)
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
