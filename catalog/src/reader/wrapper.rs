//! Telling an object that wraps the records from an object that is the first of them.
//!
//! Both start alike, and a record may hold arrays of objects with ids of their own. So the first
//! object is read once just to learn which it is: to its end, or until it is too large for a record.

use anyhow::{Error, Result, anyhow, bail};

use super::excerpt::{excerpt, listing};
use super::input::MAX_RECORD;
use super::parser::{MANY, Parser};
use super::record::Fields;
use super::tape::Token;

/// How much an object looks like a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Likeness {
    NoId,
    Id,
    IdAndLinks,
}

impl Likeness {
    fn of(has_id: bool, has_links: bool) -> Self {
        match (has_id, has_links) {
            (false, _) => Self::NoId,
            (true, false) => Self::Id,
            (true, true) => Self::IdAndLinks,
        }
    }
}

/// A member of the first object that is an array of objects, and so may hold the records.
#[derive(Clone)]
pub(super) struct Member {
    /// How many members come before it.
    index: usize,
    name: String,
    line: u64,
    /// That of its likeliest item.
    likeness: Likeness,
}

impl Member {
    /// Finds the member that holds the records, if the text is one object that wraps them.
    pub(super) fn find(mut parser: Parser, fields: &Fields) -> Result<Option<Self>> {
        if parser.input.peek_between_records()? != Some(b'{') {
            return Ok(None);
        }
        let stop = Some(parser.input.offset() + MAX_RECORD);
        parser.input.advance(1);
        let mut survey = Survey { stop, ..Survey::default() };
        let is_whole = match survey.read_members(&mut parser, fields, 0) {
            // Reading it as a record will meet the same fault, and can say where the record began.
            Err(_) if survey.has_id => return Ok(None),
            result => result?,
        };
        if is_whole && parser.input.peek_between_records()?.is_some() {
            return Ok(None);
        }
        let Some(best) = survey.arrays.iter().map(|array| array.likeness).max() else {
            return Ok(None);
        };
        survey.arrays.retain(|array| array.likeness == best);
        let own = Likeness::of(survey.has_id, survey.has_links);
        let is_too_large = !is_whole && best > Likeness::NoId;
        if survey.has_id && own >= best && !is_too_large {
            if own == best {
                tracing::warn!(
                    member = excerpt(&survey.arrays[0].name),
                    "the file is read as one record, since its one object has an id; \
                     remove that if the records are the member's items"
                );
            }
            return Ok(None);
        }
        match &survey.arrays[..] {
            [only] => Ok(Some(only.clone())),
            // Reading it as a record will say that it has no id, and what it has instead.
            _ if best == Likeness::NoId => Ok(None),
            several => Err(ambiguous(several)),
        }
    }

    /// Reads from the start of the text to just inside this member's array.
    pub(super) fn enter(&self, parser: &mut Parser) -> Result<()> {
        tracing::debug!(member = self.name, "reading the records from the wrapping object");
        open(parser, b'{')?;
        for index in 0..=self.index {
            parser.has_item(b'}', index == 0)?;
            parser.name()?;
            if index < self.index {
                parser.value()?;
            }
        }
        open(parser, b'[')
    }

    /// Reads from just after this member's array to the end of the text, which
    /// [`find`](Self::find) may not have reached.
    pub(super) fn leave(self, parser: &mut Parser, fields: &Fields) -> Result<()> {
        let mut survey = Survey::default();
        survey.read_members(parser, fields, self.index + 1)?;
        if let Some(rival) = survey.arrays.into_iter().find(|it| it.likeness >= self.likeness) {
            return Err(ambiguous(&[self, rival]));
        }
        if parser.input.peek_between_records()?.is_some() {
            bail!(
                "line {}: more follows the object that wraps the records\n\
                 help: keep one such object in a file, and each record within {} MiB",
                parser.input.position().line,
                MAX_RECORD >> 20
            );
        }
        Ok(())
    }
}

/// Passes a bracket that was there on the first reading, and is unless the file has changed.
fn open(parser: &mut Parser, bracket: u8) -> Result<()> {
    if parser.input.peek_between_records()? != Some(bracket) {
        return Err(parser.input.expected(&format!("{:?}", char::from(bracket))));
    }
    parser.input.advance(1);
    Ok(())
}

fn ambiguous(arrays: &[Member]) -> Error {
    anyhow!(
        "line {}: the object wraps more than one array of records ({})\n\
         help: take out the one to serve, for example with: jq -c '.[{}][]'",
        arrays[1].line,
        listing(arrays.iter().map(|array| array.name.as_str())),
        excerpt(&arrays[0].name),
    )
}

/// What is known of the first object.
#[derive(Default)]
struct Survey {
    /// The offset past which it is too large for a record, if the survey is to end there.
    stop: Option<u64>,
    is_cut_short: bool,
    has_id: bool,
    has_links: bool,
    arrays: Vec<Member>,
}

impl Survey {
    /// Reads the members from number `first` on. Returns whether they ended before the stop.
    fn read_members(&mut self, parser: &mut Parser, fields: &Fields, first: usize) -> Result<bool> {
        let mut index = first;
        while self.goes_on(parser, index == MANY)? && parser.has_item(b'}', index == 0)? {
            let name = parser.name()?;
            let is_array = parser.input.peek()? == Some(b'[');
            self.has_id |= name == fields.id;
            self.has_links |= name == fields.links && is_array;
            let line = parser.input.position().line;
            if !is_array {
                parser.value()?;
            } else if let Some(likeness) = self.read_array(parser, fields)? {
                self.arrays.push(Member { index, name, line, likeness });
            }
            index += 1;
        }
        self.goes_on(parser, false)
    }

    /// The likeness of an array's likeliest object, if it holds any before the stop.
    fn read_array(&mut self, parser: &mut Parser, fields: &Fields) -> Result<Option<Likeness>> {
        parser.input.advance(1);
        let (mut best, mut len) = (None, 0);
        while self.goes_on(parser, len == MANY && best < Some(Likeness::Id))?
            && parser.has_item(b']', len == 0)?
        {
            let item = parser.value()?;
            if best < Some(Likeness::IdAndLinks) && matches!(item.tokens[0], Token::Object(_)) {
                let [id, links] = item.find(0, [&fields.id, &fields.links]);
                best = best.max(Some(Likeness::of(id.is_some(), links.is_some())));
            }
            len += 1;
        }
        Ok(best)
    }

    /// Whether the stop is still to come. If the array or object being read `seems_barren` of
    /// records, and will not end before the stop, that is as good as reached.
    fn goes_on(&mut self, parser: &mut Parser, seems_barren: bool) -> Result<bool> {
        if let Some(stop) = self.stop.filter(|_| !self.is_cut_short) {
            self.is_cut_short = parser.input.offset() > stop
                || (seems_barren && !parser.input.closes_by(1, stop)?);
        }
        Ok(!self.is_cut_short)
    }
}
