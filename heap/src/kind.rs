//! The kinds of value.

use std::fmt;

use crate::header::Shape;

/// A value's type.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each is described in `View`")]
pub enum Kind {
    Null,
    Bool,
    Int,
    Float,
    Str,
    Bytes,
    Tuple,
    List,
    Dict,
    Instance,
    Weak,
}

impl Kind {
    /// The kind of value that an object of this shape is, or is part of.
    pub(crate) fn of(shape: Shape) -> Option<Self> {
        Some(match shape {
            Shape::Int => Self::Int,
            Shape::Float => Self::Float,
            Shape::Str => Self::Str,
            Shape::Bytes => Self::Bytes,
            Shape::Tuple => Self::Tuple,
            Shape::List => Self::List,
            Shape::Dict => Self::Dict,
            Shape::Instance => Self::Instance,
            Shape::Weak => Self::Weak,
            Shape::Raw | Shape::Buffer => return None,
        })
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}
