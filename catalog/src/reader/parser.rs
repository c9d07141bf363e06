//! JSON as Python reads it, parsed from a stream onto a tape.
//!
//! `serde_json` would refuse `NaN` and lone surrogates, and round integers past 64 bits.

use std::io::Read;

use anyhow::Result;

use super::input::Input;
use super::tape::{Span, Tape, Token};
use crate::json;

/// How many arrays and objects a record may nest, itself included. It also bounds the recursion
/// of everything that later visits the record.
const MAX_NESTING: u32 = 128;

/// After so many values it pays to look for their end before parsing the rest. A record of small
/// values would otherwise reach its limit only with a tape six times that size.
pub(super) const MANY: usize = 1 << 16;

/// The memory that a value takes at least: its token, its place in the builder, and its slot.
const VALUE_COST: usize = size_of::<Token>() + 2 * size_of::<usize>();

pub(super) struct Parser<'a> {
    pub(super) input: Input<'a>,
    tokens: Vec<Token>,
    text: Vec<u8>,
    /// The lone surrogates of the string being read, each with its place in `text`.
    surrogates: Vec<(u32, u16)>,
    /// Whether this record's end has been looked for.
    has_looked: bool,
}

impl<'a> Parser<'a> {
    pub(super) fn new(text: Box<dyn Read + 'a>, room: u64) -> Self {
        let input = Input::new(text, room);
        Self {
            input,
            tokens: Vec::new(),
            text: Vec::new(),
            surrogates: Vec::new(),
            has_looked: false,
        }
    }

    /// Parses the next value, within the limits of a record.
    pub(super) fn value(&mut self) -> Result<Tape<'_>> {
        self.record(|parser| parser.push_value(0))
    }

    /// Parses a member's name and the colon after it.
    pub(super) fn name(&mut self) -> Result<String> {
        Ok(self.record(Self::push_name)?.text.to_owned())
    }

    /// Moves to the next item of the array or object that `close` ends, or past its end.
    #[inline]
    pub(super) fn has_item(&mut self, close: u8, is_first: bool) -> Result<bool> {
        let next = self.input.peek()?;
        if next == Some(close) {
            self.input.advance(1);
            return Ok(false);
        }
        if !is_first {
            if next != Some(b',') {
                let wanted = if close == b']' { "',' or ']'" } else { "',' or '}'" };
                return Err(self.input.expected(wanted));
            }
            self.input.advance(1);
        }
        Ok(true)
    }

    fn record(&mut self, parse: fn(&mut Self) -> Result<()>) -> Result<Tape<'_>> {
        self.tokens.clear();
        self.text.clear();
        self.has_looked = false;
        self.input.peek()?;
        self.input.begin_record();
        parse(self)?;
        self.input.end_record()?;
        Ok(Tape { tokens: &self.tokens, text: str::from_utf8(&self.text)? })
    }

    fn push_value(&mut self, nesting: u32) -> Result<()> {
        let start = self.text.len();
        let token = match self.input.peek()? {
            Some(b'"') => self.string()?,
            Some(b'[') => return self.push_container(b']', nesting),
            Some(b'{') => return self.push_container(b'}', nesting),
            Some(b'n') if self.input.eat(b"null")? => Token::Null,
            Some(b't') if self.input.eat(b"true")? => Token::Bool(true),
            Some(b'f') if self.input.eat(b"false")? => Token::Bool(false),
            Some(b'N') if self.copy(b"NaN")? => Token::Float(self.span(start)),
            Some(b'I') if self.copy(b"Infinity")? => Token::Float(self.span(start)),
            Some(b'-') if self.copy(b"-Infinity")? => Token::Float(self.span(start)),
            Some(b'-' | b'0'..=b'9') => self.number()?,
            _ => return Err(self.input.expected("a value")),
        };
        self.tokens.push(token);
        Ok(())
    }

    fn push_container(&mut self, close: u8, nesting: u32) -> Result<()> {
        if nesting == MAX_NESTING {
            let problem = format!("nesting is deeper than the limit of {MAX_NESTING}");
            return Err(self.input.error(problem, "flatten the record"));
        }
        self.input.advance(1);
        let at = self.tokens.len();
        self.tokens.push(Token::Null);
        let mut len = 0;
        while self.has_item(close, len == 0)? {
            if close == b'}' {
                self.push_name()?;
            }
            self.push_value(nesting + 1)?;
            len += 1;
            if self.tokens.len() > MANY {
                if !std::mem::replace(&mut self.has_looked, true) {
                    self.input.foresee_record_size(nesting + 1)?;
                }
                self.input.check_room((self.tokens.len() * VALUE_COST) as u64)?;
            }
        }
        self.tokens[at] = if close == b'}' { Token::Object(len) } else { Token::Array(len) };
        Ok(())
    }

    fn push_name(&mut self) -> Result<()> {
        if self.input.peek()? != Some(b'"') {
            return Err(self.input.expected("a name in double quotes"));
        }
        let name = self.string()?;
        self.tokens.push(name);
        if self.input.peek()? != Some(b':') {
            return Err(self.input.expected("':'"));
        }
        self.input.advance(1);
        Ok(())
    }

    fn number(&mut self) -> Result<Token> {
        let start = self.text.len();
        self.copy(b"-")?;
        if !self.copy(b"0")? {
            self.digits()?;
        }
        let whole = self.text.len();
        if self.copy(b".")? {
            self.digits()?;
        }
        if self.copy(b"e")? || self.copy(b"E")? {
            _ = self.copy(b"+")? || self.copy(b"-")?;
            self.digits()?;
        }
        if self.text.len() > whole {
            return Ok(Token::Float(self.span(start)));
        }
        // Python's integers have no negative zero.
        Ok(Token::Int(self.span(start + usize::from(self.text[start..] == *b"-0"))))
    }

    fn digits(&mut self) -> Result<()> {
        let start = self.text.len();
        self.copy_run(|bytes| bytes.iter().take_while(|byte| byte.is_ascii_digit()).count())?;
        if self.text.len() > start { Ok(()) } else { Err(self.input.expected("a digit")) }
    }

    #[inline(always)]
    fn string(&mut self) -> Result<Token> {
        let start = self.text.len();
        self.input.advance(1);
        match self.copy_run(json::plain_prefix)? {
            Some(b'"') => {
                self.input.advance(1);
                Ok(Token::Str(self.span(start)))
            }
            _ => self.rest_of_string(start),
        }
    }

    /// Goes on with a string that holds more than printable ASCII.
    fn rest_of_string(&mut self, start: usize) -> Result<Token> {
        loop {
            match self.copy_run(json::plain_prefix)? {
                Some(b'"') => break,
                Some(b'\\') => self.escape()?,
                Some(0x7f..) => self.characters()?,
                Some(control) => {
                    let problem = format!("a string holds the raw character {:?}", control as char);
                    let help = "close the string, or write the character as an escape";
                    return Err(self.input.error(problem, help));
                }
                None => return Err(self.input.expected("a closing quote")),
            }
        }
        self.input.advance(1);
        if self.surrogates.is_empty() {
            Ok(Token::Str(self.span(start)))
        } else {
            self.quote(start)
        }
    }

    /// Copies characters past printable ASCII: at least one, and all that are whole and at hand.
    fn characters(&mut self) -> Result<()> {
        let bytes = self.input.ahead(4)?;
        let run = bytes.iter().take_while(|&&byte| byte >= 0x7f).count();
        let valid = bytes[..run].utf8_chunks().next().map_or("", |chunk| chunk.valid());
        if valid.is_empty() {
            return Err(self.input.badly_encoded());
        }
        self.text.extend_from_slice(valid.as_bytes());
        let (len, columns) = (valid.len(), valid.chars().count());
        self.input.advance(len);
        self.input.discount(len - columns);
        Ok(())
    }

    fn escape(&mut self) -> Result<()> {
        let bytes = self.input.ahead(r"\ud83d\ude00".len())?;
        let (character, len) = match (bytes.get(1), code_unit(bytes)) {
            (_, Some(unit)) => {
                let units = [unit, code_unit(&bytes[6..]).unwrap_or(0)];
                let Some(Ok(character)) = char::decode_utf16(units).next() else {
                    self.surrogates.push((self.text.len() as u32, unit));
                    self.input.advance(6);
                    return Ok(());
                };
                (character, 6 * character.len_utf16())
            }
            (Some(&same @ (b'"' | b'\\' | b'/')), _) => (same.into(), 2),
            (Some(b'n'), _) => ('\n', 2),
            (Some(b'r'), _) => ('\r', 2),
            (Some(b't'), _) => ('\t', 2),
            (Some(b'b'), _) => ('\x08', 2),
            (Some(b'f'), _) => ('\x0c', 2),
            _ => {
                let help = r"write a backslash as \\, and four hexadecimal digits after \u";
                return Err(self.input.error("a string holds an unknown escape", help));
            }
        };
        self.text.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        self.input.advance(len);
        Ok(())
    }

    /// Turns the string at `start` back into JSON, with its lone surrogates in their places.
    #[cold]
    fn quote(&mut self, start: usize) -> Result<Token> {
        let string = String::from_utf8(self.text.split_off(start))?;
        let mut done = 0;
        self.text.push(b'"');
        for (place, unit) in self.surrogates.drain(..) {
            let place = place as usize - start;
            json::write_escaped(&mut self.text, &string[done..place]);
            json::write_unit(&mut self.text, unit);
            done = place;
        }
        json::write_escaped(&mut self.text, &string[done..]);
        self.text.push(b'"');
        Ok(Token::Escaped(self.span(start)))
    }

    /// Copies `word` to the tape if it comes next.
    #[inline]
    fn copy(&mut self, word: &[u8]) -> Result<bool> {
        let found = self.input.eat(word)?;
        if found {
            self.text.extend_from_slice(word);
        }
        Ok(found)
    }

    /// Copies the run of bytes that `measure` accepts, and peeks at the byte that ends it.
    #[inline]
    fn copy_run(&mut self, measure: impl Fn(&[u8]) -> usize) -> Result<Option<u8>> {
        loop {
            let bytes = self.input.ahead(1)?;
            let (run, rest) = bytes.split_at(measure(bytes));
            self.text.extend_from_slice(run);
            let (len, next) = (run.len(), rest.first().copied());
            self.input.advance(len);
            if next.is_some() || len == 0 {
                return Ok(next);
            }
        }
    }

    fn span(&self, start: usize) -> Span {
        Span { start: start as u32, end: self.text.len() as u32 }
    }
}

/// The value of the `\uXXXX` that `bytes` start with.
fn code_unit(bytes: &[u8]) -> Option<u16> {
    let digits = bytes.strip_prefix(br"\u")?.get(..4)?;
    digits
        .iter()
        .try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
}
