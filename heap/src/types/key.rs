//! Dict keys: which values can be one, and how they compare and hash.
//!
//! Keys go by content alone. Hashing by identity would need an address, which may change, or an
//! id, which a lookup would have to write down.

use std::hash::{BuildHasher, Hasher, RandomState};

use crate::error::{Error, Result};
use crate::header::Shape;
use crate::kind::Kind;
use crate::value::Value;
use crate::word::Word;

/// Something to look up in a dict.
pub(super) trait Key: Copy {
    /// Whether `stored`, the key of an entry, is equal to this.
    fn matches(self, stored: Word) -> bool;

    fn write(self, hasher: &mut impl Hasher);

    fn hash(self, state: &RandomState) -> u32 {
        let mut hasher = state.build_hasher();
        self.write(&mut hasher);
        hasher.finish() as u32
    }
}

fn write_leaf(shape: Shape, bytes: &[u8], hasher: &mut impl Hasher) {
    hasher.write_usize(bytes.len() << 4 | shape as usize);
    hasher.write(bytes);
}

impl Key for &str {
    #[inline]
    fn matches(self, stored: Word) -> bool {
        Value::from_word(stored).as_str() == Some(self)
    }

    fn write(self, hasher: &mut impl Hasher) {
        write_leaf(Shape::Str, self.as_bytes(), hasher);
    }
}

/// A value that has been checked, so that following it takes one level at most.
#[derive(Clone, Copy)]
pub(super) struct ValueKey<'m>(Value<'m>);

impl<'m> ValueKey<'m> {
    #[inline]
    pub(super) fn new(value: Value<'m>) -> Result<Self> {
        if value.is_tracked() {
            Self::check_container(value)?;
        }
        Ok(Self(value))
    }

    fn check_container(value: Value<'m>) -> Result<()> {
        let culprit = match value.kind() {
            Kind::Tuple => items(value).find(|item| item.is_tracked()),
            _ => Some(value),
        };
        culprit.map_or(Ok(()), |culprit| Err(Error::InvalidKey { kind: culprit.kind() }))
    }

    /// The key of an entry, which was checked on its way in.
    pub(super) fn stored(word: Word) -> Self {
        Self(Value::from_word(word))
    }

    fn matches_tuple(self, stored: Value<'m>) -> bool {
        self.0.as_tuple().zip(stored.as_tuple()).is_some_and(|(a, b)| a.len() == b.len())
            && items(self.0).zip(items(stored)).all(|(a, b)| Self(a).matches(b.word))
    }
}

fn items(tuple: Value<'_>) -> impl Iterator<Item = Value<'_>> {
    tuple.word.known_object().slots().map(|slot| Value::from_word(slot.get()))
}

impl Key for ValueKey<'_> {
    #[inline]
    fn matches(self, stored: Word) -> bool {
        if self.0.word == stored {
            return true;
        }
        let (Some(a), Some(b)) = (self.0.word.object(), stored.object()) else { return false };
        let stored = Value::from_word(stored);
        a.header().len() == b.header().len()
            && match self.0.leaf() {
                Some((shape, bytes)) => stored.leaf().is_some_and(|(other_shape, other)| {
                    // The first byte tells most field names apart, and saves a call.
                    bytes.first() == other.first() && (shape, bytes) == (other_shape, other)
                }),
                None => self.matches_tuple(stored),
            }
    }

    fn write(self, hasher: &mut impl Hasher) {
        if let Some((shape, bytes)) = self.0.leaf() {
            write_leaf(shape, bytes, hasher);
        } else if let Some(tuple) = self.0.as_tuple() {
            hasher.write_usize(tuple.len() << 4 | Shape::Tuple as usize);
            items(self.0).for_each(|item| Self(item).write(hasher));
        } else {
            // Set apart from the lengths above, or tuples could be made to collide.
            hasher.write_u8(u8::MAX);
            hasher.write_usize(self.0.word.bits());
        }
    }
}
