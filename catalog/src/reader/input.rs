//! A small window on the text, which knows its line and column.

use std::fmt::{self, Display};
use std::io::{ErrorKind, Read};

use anyhow::{Error, Result, anyhow, bail};
use encoding_rs_rw::MalformedError;

/// The most text, as UTF-8, that one record may take.
pub(super) const MAX_RECORD: u64 = 64 << 20;

/// The memory that a byte of a record can take: in the window, on the tape and in the heap.
const BYTE_COST: u64 = 3;

const WINDOW: usize = 64 << 10;

const WHOLE: &str = "check that the file was written or copied whole";

/// Where in the text something starts. Both count from 1, and columns count characters.
#[derive(Clone, Copy)]
pub(crate) struct Position {
    pub(super) line: u64,
    column: u64,
}

impl Display for Position {
    /// The column matters where a line holds more than one record, as a minified array does.
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self { line, column: 1 } => write!(f, "line {line}"),
            Self { line, column } => write!(f, "line {line}, column {column}"),
        }
    }
}

pub(super) struct Input<'a> {
    source: Box<dyn Read + 'a>,
    window: Vec<u8>,
    /// `window[at..end]` is unread.
    at: usize,
    end: usize,
    /// The offset of `window[0]` in the text.
    base: u64,
    line: u64,
    /// The offset of the line's start, moved up by the bytes that continue a character.
    margin: u64,
    /// The position and offset at which the record being read began.
    record: Option<(Position, u64)>,
    /// The memory that `--heap-limit` leaves for one record.
    pub(super) room: u64,
}

impl<'a> Input<'a> {
    pub(super) fn new(source: Box<dyn Read + 'a>, room: u64) -> Self {
        let window = vec![0; WINDOW];
        Self { source, window, at: 0, end: 0, base: 0, line: 1, margin: 0, record: None, room }
    }

    pub(super) fn position(&self) -> Position {
        Position { line: self.line, column: self.offset() - self.margin + 1 }
    }

    pub(super) fn offset(&self) -> u64 {
        self.base + self.at as u64
    }

    /// The unread bytes at hand: at least `least` of them, unless the text ends first.
    #[inline]
    pub(super) fn ahead(&mut self, least: usize) -> Result<&[u8]> {
        if self.end - self.at < least {
            self.fill(least)?;
        }
        Ok(&self.window[self.at..self.end])
    }

    #[cold]
    fn fill(&mut self, least: usize) -> Result<()> {
        self.check_record_size()?;
        if self.at > 0 {
            self.window.copy_within(self.at..self.end, 0);
            self.base += self.at as u64;
            self.end -= self.at;
            self.at = 0;
        }
        // Only `closes_by` leaves much unread, and so makes the window grow.
        self.window.resize(self.end + WINDOW, 0);
        self.window.shrink_to(2 * self.window.len());
        while self.end < least {
            match self.source.read(&mut self.window[self.end..]) {
                Ok(0) => break,
                Ok(len) => self.end += len,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                // A byte that is never UTF-8 marks the place, so that the parser can name it.
                Err(error) if MalformedError::wrapped_in(&error).is_some() => {
                    self.window[self.end] = 0xff;
                    self.end += 1;
                }
                Err(error) => bail!(
                    "line {}: the file is cut short or damaged: {error}\nhelp: {WHOLE}",
                    self.line
                ),
            }
        }
        Ok(())
    }

    /// Passes bytes that are at hand, and hold no line break.
    #[inline]
    pub(super) fn advance(&mut self, len: usize) {
        self.at += len;
    }

    /// Notes that so many of the bytes passed continued a character, and took no column.
    pub(super) fn discount(&mut self, len: usize) {
        self.margin += len as u64;
    }

    /// Passes `word` if it comes next.
    pub(super) fn eat(&mut self, word: &[u8]) -> Result<bool> {
        let found = self.ahead(word.len())?.starts_with(word);
        if found {
            self.advance(word.len());
        }
        Ok(found)
    }

    /// The next byte after any JSON whitespace.
    #[inline(always)]
    pub(super) fn peek(&mut self) -> Result<Option<u8>> {
        match self.window[self.at..self.end] {
            [next @ b'!'..=b'~', ..] => Ok(Some(next)),
            // As Python's `json.dumps` leaves after each comma and colon.
            [b' ', next @ b'!'..=b'~', ..] => {
                self.advance(1);
                Ok(Some(next))
            }
            _ => self.peek_past_blanks(),
        }
    }

    fn peek_past_blanks(&mut self) -> Result<Option<u8>> {
        loop {
            match self.ahead(1)?.first().copied() {
                Some(b' ' | b'\t') => self.advance(1),
                Some(b'\n' | b'\r') => self.pass_line_break()?,
                next => return Ok(next),
            }
        }
    }

    fn pass_line_break(&mut self) -> Result<()> {
        if self.ahead(1)?.starts_with(b"\n") || !self.eat(b"\r\n")? {
            self.advance(1);
        }
        self.line += 1;
        self.margin = self.offset();
        Ok(())
    }

    /// Like [`peek`](Self::peek), but also passes what editors and `cat` leave between records:
    /// byte-order marks, other blanks, ASCII's separators and the end-of-file mark of DOS.
    pub(super) fn peek_between_records(&mut self) -> Result<Option<u8>> {
        let is_gap = |c: &char| c.is_whitespace() || "\u{feff}\x1a\x1c\x1d\x1e\x1f".contains(*c);
        loop {
            let next = self.peek()?;
            if matches!(next, None | Some(b'{')) {
                return Ok(next);
            }
            let Some(gap) = self.character()?.filter(is_gap) else { return Ok(next) };
            self.advance(gap.len_utf8());
            self.discount(gap.len_utf8() - usize::from(gap != '\u{feff}'));
        }
    }

    /// The next character, unless the text ends or is not UTF-8 there.
    pub(super) fn character(&mut self) -> Result<Option<char>> {
        let bytes = self.ahead(4)?;
        let first = bytes[..bytes.len().min(4)].utf8_chunks().next();
        Ok(first.and_then(|chunk| chunk.valid().chars().next()))
    }

    /// From here to [`end_record`](Self::end_record), reading past [`MAX_RECORD`] fails.
    pub(super) fn begin_record(&mut self) {
        self.record = Some((self.position(), self.offset()));
    }

    pub(super) fn end_record(&mut self) -> Result<()> {
        self.check_record_size()?;
        self.record = None;
        Ok(())
    }

    fn check_record_size(&self) -> Result<()> {
        match self.record {
            Some((start, offset)) if self.offset() - offset > MAX_RECORD => Err(too_large(start)),
            Some((_, offset)) => self.check_room((self.offset() - offset) * BYTE_COST),
            None => Ok(()),
        }
    }

    /// Fails if the record being read is known to take `bytes`, and has no room for them.
    #[inline]
    pub(super) fn check_room(&self, bytes: u64) -> Result<()> {
        match self.record {
            Some((start, _)) if bytes > self.room => bail!(
                "{start}: the record does not fit in what is left of the heap's limit\n\
                 help: raise --heap-limit, or split the record"
            ),
            _ => Ok(()),
        }
    }

    /// Fails now if the record, which has `open` brackets to close, will pass [`MAX_RECORD`].
    #[cold]
    pub(super) fn foresee_record_size(&mut self, open: u32) -> Result<()> {
        let Some((start, offset)) = self.record else { return Ok(()) };
        if self.closes_by(open, offset + MAX_RECORD)? { Ok(()) } else { Err(too_large(start)) }
    }

    /// False if the `open` brackets around the next byte are still open past the offset `stop`.
    /// It passes nothing, and heeds only brackets and quotes, which is far cheaper than parsing.
    pub(super) fn closes_by(&mut self, mut open: u32, stop: u64) -> Result<bool> {
        let (mut seen, mut is_quoted, mut is_escaped) = (0, false, false);
        let room = self.room;
        while self.offset() + seen as u64 <= stop {
            let bytes = &self.ahead(seen + 1)?[seen..];
            // With no room to look further, parsing finds out.
            if bytes.is_empty() || seen as u64 * BYTE_COST > room {
                return Ok(true);
            }
            for byte in bytes {
                match (byte, is_quoted) {
                    _ if is_escaped => is_escaped = false,
                    (b'\\', true) => is_escaped = true,
                    (b'"', _) => is_quoted = !is_quoted,
                    (b'[' | b'{', false) => open += 1,
                    (b']' | b'}', false) if open == 1 => return Ok(true),
                    (b']' | b'}', false) => open -= 1,
                    _ => {}
                }
            }
            seen += bytes.len();
        }
        Ok(false)
    }

    /// An error at the next byte.
    #[cold]
    pub(super) fn error(&self, problem: impl Display, help: &str) -> Error {
        let here = self.position();
        let record = match self.record {
            Some((start, _)) if start.line != here.line => {
                format!(" (the record starts on line {})", start.line)
            }
            _ => String::new(),
        };
        anyhow!("{here}: {problem}{record}\nhelp: {help}")
    }

    /// An error that says what comes next, and what should have.
    #[cold]
    pub(super) fn expected(&mut self, wanted: &str) -> Error {
        let found = match self.character() {
            Ok(Some(found)) => found,
            Ok(None) if self.at == self.end => {
                let problem = format!("expected {wanted}, but the file ends");
                return self.error(problem, WHOLE);
            }
            Ok(None) => return self.badly_encoded(),
            Err(error) => return error,
        };
        let help = match found {
            '\'' | '‘' | '’' | '“' | '”' => "JSON strings take straight double quotes",
            ',' if self.record.is_some_and(|(_, start)| start == self.offset()) => {
                "put one comma between records in an array, and none between those outside one"
            }
            '/' | '#' => "JSON has no comments",
            ']' | '}' => "JSON allows no comma before a closing bracket, and brackets must match",
            _ => "the file must be JSON: one object after another, or an array of them",
        };
        self.error(format!("expected {wanted}, found {found:?}"), help)
    }

    #[cold]
    pub(super) fn badly_encoded(&self) -> Error {
        self.error(
            "the text is not valid UTF-8 or UTF-16",
            "convert the file, for example with `iconv -f WINDOWS-1252 -t UTF-8`",
        )
    }
}

fn too_large(start: Position) -> Error {
    anyhow!(
        "{start}: the record is larger than the limit of {} MiB\n\
         help: split it, or look for a bracket or quote that is never closed",
        MAX_RECORD >> 20
    )
}
