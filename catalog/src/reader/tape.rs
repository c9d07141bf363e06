//! One parsed value, as a flat run of tokens. The same two buffers serve every record.

use std::borrow::Cow;

use crate::json;

/// A container's token comes before those of its contents, and a key's before its value's.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Token {
    Null,
    Bool(bool),
    /// Digits, however many.
    Int(Span),
    /// A number with a fraction or an exponent, `NaN` or an infinity, as it was written.
    Float(Span),
    Str(Span),
    /// A string with a lone surrogate, which UTF-8 cannot hold. Its text is JSON, in quotes.
    Escaped(Span),
    /// An array of so many items.
    Array(u32),
    /// An object of so many members.
    Object(u32),
}

/// Where a token's text is. The limit on a record's size keeps it within 32 bits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    pub(super) start: u32,
    pub(super) end: u32,
}

/// What a record is found by: Python's `str` of its id, so the link `7` finds the id `"7"`.
#[derive(Debug)]
pub(crate) enum Key<'a> {
    Text(Cow<'a, str>),
    /// The text of a [`Token::Escaped`]. A link can name it, but no URL can.
    Escaped(&'a str),
}

#[derive(Clone, Copy)]
pub(crate) struct Tape<'a> {
    pub(crate) tokens: &'a [Token],
    pub(super) text: &'a str,
}

impl<'a> Tape<'a> {
    #[inline]
    pub(crate) fn text(self, span: Span) -> &'a str {
        &self.text[span.start as usize..span.end as usize]
    }

    pub(crate) fn float(self, span: Span) -> f64 {
        self.text(span).parse().expect("Rust reads every float that the parser lets through")
    }

    /// The position after the value at `at`.
    #[inline]
    pub(crate) fn after(self, mut at: usize) -> usize {
        let mut due = 1;
        while due > 0 {
            match self.tokens[at] {
                Token::Array(items) => due += items,
                Token::Object(members) => due += 2 * members,
                _ => {}
            }
            (due, at) = (due - 1, at + 1);
        }
        at
    }

    /// The key that the value at `at` names. An array or object names none.
    #[inline]
    pub(crate) fn key(self, at: usize) -> Option<Key<'a>> {
        Some(Key::Text(match self.tokens[at] {
            Token::Str(span) | Token::Int(span) => self.text(span).into(),
            Token::Float(span) => json::float_repr(self.float(span)).into(),
            Token::Escaped(span) => return Some(Key::Escaped(self.text(span))),
            Token::Null => "None".into(),
            Token::Bool(truth) => if truth { "True" } else { "False" }.into(),
            Token::Array(_) | Token::Object(_) => return None,
        }))
    }

    /// The members of the value at `at`, if it is an object: each name, and its value's position.
    pub(super) fn members(self, at: usize) -> impl Iterator<Item = (&'a str, usize)> {
        let len = if let Token::Object(len) = self.tokens[at] { len } else { 0 };
        let mut next = at + 1;
        (0..len).map(move |_| {
            let (Token::Str(name) | Token::Escaped(name)) = self.tokens[next] else {
                unreachable!("a member starts with its name")
            };
            let value = next + 1;
            next = self.after(value);
            (self.text(name), value)
        })
    }

    /// The positions of the values of some of those members. Of a repeated name, the last counts.
    pub(super) fn find<const N: usize>(self, at: usize, names: [&str; N]) -> [Option<usize>; N] {
        let mut found = [None; N];
        for (name, value) in self.members(at) {
            if let Some(index) = names.iter().position(|&wanted| wanted == name) {
                found[index] = Some(value);
            }
        }
        found
    }

    /// About how many words of heap the value takes.
    pub(crate) fn words(self) -> usize {
        self.tokens.len() + self.text.len() / size_of::<usize>()
    }
}

impl Token {
    /// What kind of value this is, for an error.
    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Bool(_) => "a boolean",
            Self::Int(_) | Self::Float(_) => "a number",
            Self::Str(_) | Self::Escaped(_) => "a string",
            Self::Array(_) => "an array",
            Self::Object(_) => "an object",
        }
    }
}
