//! Values: what a program sees of words and objects.

/// Defines a value that is known to be a container of one shape.
macro_rules! handle {
    ($(#[$doc:meta])* $name:ident, $cast:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        pub struct $name<'m>(Value<'m>);

        impl<'m> $name<'m> {
            #[inline]
            fn new(object: crate::object::Object) -> Self {
                Self(Value::from_word(object.into()))
            }

            #[inline]
            fn object(self) -> crate::object::Object {
                self.0.word.known_object()
            }
        }

        impl<'m> Value<'m> {
            #[doc = concat!("This value as a [`", stringify!($name), "`], if it is one.")]
            #[inline]
            pub fn $cast(self) -> Option<$name<'m>> {
                self.object_of(Shape::$name).map(|_| $name(self))
            }
        }

        impl<'m> From<$name<'m>> for Value<'m> {
            #[inline]
            fn from(handle: $name<'m>) -> Self {
                handle.0
            }
        }

        impl std::fmt::Debug for $name<'_> {
            /// Shows the address alone, since containers may form cycles.
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(f, "{}@{:#x}", stringify!($name), self.object().address())
            }
        }
    };
}

mod dict;
mod fixed;
mod index;
mod key;
mod kind;
mod list;
mod scalar;
mod storage;
mod weak;

use std::fmt;
use std::marker::PhantomData;

pub use dict::Dict;
pub use fixed::{Instance, Tuple};
pub use kind::{Kind, View};
pub use list::List;
pub use weak::Weak;

use crate::header::Shape;
use crate::object::Object;
use crate::scope::Brand;
use crate::word::Word;

/// Any value: one word, valid for the scope `'m`.
///
/// Equality and hashing are by identity, like Python's `is`. Two strings with the same text are
/// different values. To compare contents, compare [`Value::view`]s.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Value<'m> {
    word: Word,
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
    pub(crate) fn word(self) -> Word {
        self.word
    }

    #[inline]
    fn object_of(self, shape: Shape) -> Option<Object> {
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

impl fmt::Debug for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.view().fmt(f)
    }
}

#[inline]
fn words(values: &[Value<'_>]) -> impl Iterator<Item = Word> {
    values.iter().map(|value| value.word)
}
