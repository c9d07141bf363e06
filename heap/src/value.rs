//! A value as a program sees it: a word that cannot leave its scope.

use std::marker::PhantomData;

use crate::header::Shape;
use crate::object::Object;
use crate::word::Word;

/// Makes `'m` invariant, so that no two scopes' lifetimes unify, and keeps its holder on its thread.
pub(crate) type Brand<'m> = PhantomData<*mut &'m ()>;

/// Any value: one word, valid for the scope `'m`.
///
/// Equality and hashing are by identity, like Python's `is`. Two strings with the same text are
/// different values. To compare contents, compare [`Value::view`]s.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Value<'m> {
    pub(crate) word: Word,
    brand: Brand<'m>,
}

impl Value<'_> {
    /// Null, which is also the default.
    pub const NULL: Self = Self::from_word(Word::NULL);

    /// `word` must be of this scope's heap, and not one of its internal shapes.
    #[inline]
    pub(crate) const fn from_word(word: Word) -> Self {
        Self { word, brand: PhantomData }
    }

    #[inline]
    pub(crate) fn object_of(self, shape: Shape) -> Option<Object> {
        self.word.object().filter(|object| object.header().is(shape))
    }

    /// Whether this is null.
    #[inline]
    pub fn is_null(self) -> bool {
        self.word == Word::NULL
    }

    /// Where the object is, until the scope ends. `None` for null, bools and 63-bit integers.
    #[inline]
    pub fn address(self) -> Option<usize> {
        self.word.object().map(Object::address)
    }

    /// Whether this is a container, and so could be part of a cycle, like `gc.is_tracked`.
    pub fn is_tracked(self) -> bool {
        self.word.object().is_some_and(|object| object.header().is_tracked())
    }

    /// Whether this is an object that is frozen for good.
    #[inline]
    pub fn is_immortal(self) -> bool {
        self.word.object().is_some() && self.word.mortal().is_none()
    }
}

impl Default for Value<'_> {
    fn default() -> Self {
        Self::NULL
    }
}

#[inline]
pub(crate) fn words(values: &[Value<'_>]) -> impl Iterator<Item = Word> {
    values.iter().map(|value| value.word)
}
