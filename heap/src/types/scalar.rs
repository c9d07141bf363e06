//! Values that hold no others: bools, numbers, strings and bytes.

#![allow(unsafe_code)]

use crate::collector::Collector;
use crate::error::Result;
use crate::header::Shape;
use crate::scope::Scope;
use crate::value::Value;
use crate::word::Word;

impl<'m, C: Collector> Scope<'m, C> {
    /// An integer. One that fits in 63 bits takes no allocation.
    #[inline]
    pub fn int(self, n: i64) -> Result<Value<'m>> {
        match Word::int(n) {
            Some(word) => Ok(Value::from_word(word)),
            None => self.leaf(Shape::Int, &n.to_ne_bytes()),
        }
    }

    /// A float.
    #[inline]
    pub fn float(self, x: f64) -> Result<Value<'m>> {
        self.leaf(Shape::Float, &x.to_ne_bytes())
    }

    /// A copy of `text`. Strings are not interned.
    #[inline]
    pub fn str(self, text: &str) -> Result<Value<'m>> {
        self.leaf(Shape::Str, text.as_bytes())
    }

    /// A copy of `bytes`.
    #[inline]
    pub fn bytes(self, bytes: &[u8]) -> Result<Value<'m>> {
        self.leaf(Shape::Bytes, bytes)
    }
}

impl<'m> Value<'m> {
    /// The shape and payload, if this is a leaf.
    #[inline]
    pub(super) fn leaf(self) -> Option<(Shape, &'m [u8])> {
        let shape =
            self.word.object().map(|it| it.header()).filter(|it| !it.is_container())?.shape();
        Some((shape, self.payload(shape)?))
    }

    /// The payload, if this is a leaf of the given shape.
    #[inline]
    fn payload(self, shape: Shape) -> Option<&'m [u8]> {
        // SAFETY: a leaf that is a value never changes, and nothing moves or dies during `'m`.
        self.object_of(shape).map(|object| unsafe { object.bytes() })
    }

    /// The bool, if this is one.
    #[inline]
    pub fn as_bool(self) -> Option<bool> {
        matches!(self.word, Word::TRUE | Word::FALSE).then_some(self.word == Word::TRUE)
    }

    /// The integer, if this is one.
    #[inline]
    pub fn as_int(self) -> Option<i64> {
        let boxed = || Some(i64::from_ne_bytes(*self.payload(Shape::Int)?.first_chunk()?));
        self.word.as_int().or_else(boxed)
    }

    /// The float, if this is one.
    #[inline]
    pub fn as_float(self) -> Option<f64> {
        Some(f64::from_ne_bytes(*self.payload(Shape::Float)?.first_chunk()?))
    }

    /// The text, if this is a string. It is borrowed from the heap until the scope ends.
    #[inline]
    pub fn as_str(self) -> Option<&'m str> {
        // SAFETY: only `Scope::str` makes this shape, and it copies a `str`.
        self.payload(Shape::Str).map(|bytes| unsafe { str::from_utf8_unchecked(bytes) })
    }

    /// The bytes, if this is bytes. They are borrowed from the heap until the scope ends.
    #[inline]
    pub fn as_bytes(self) -> Option<&'m [u8]> {
        self.payload(Shape::Bytes)
    }
}

impl From<bool> for Value<'_> {
    #[inline]
    fn from(truth: bool) -> Self {
        Self::from_word(if truth { Word::TRUE } else { Word::FALSE })
    }
}

impl From<i32> for Value<'_> {
    #[inline]
    fn from(n: i32) -> Self {
        Self::from_word(Word::int(n.into()).expect("32 bits fit in 63"))
    }
}

impl From<u32> for Value<'_> {
    #[inline]
    fn from(n: u32) -> Self {
        Self::from_word(Word::index(n as usize))
    }
}
