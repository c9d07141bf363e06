//! Telling values apart.

use std::fmt;

use super::{Dict, Instance, List, Tuple, Weak};
use crate::header::Shape;
use crate::kind::Kind;
use crate::value::Value;

/// A value, taken apart for a `match`. Scalars compare by content, and containers by identity.
#[derive(Clone, Copy, PartialEq, Debug)]
#[non_exhaustive]
pub enum View<'m> {
    /// Nothing.
    Null,
    /// True or false.
    Bool(bool),
    /// An integer.
    Int(i64),
    /// A float.
    Float(f64),
    /// A string, borrowed from the heap.
    Str(&'m str),
    /// Bytes, borrowed from the heap.
    Bytes(&'m [u8]),
    /// A fixed sequence.
    Tuple(Tuple<'m>),
    /// A sequence that can change.
    List(List<'m>),
    /// A map that keeps its order.
    Dict(Dict<'m>),
    /// A fixed number of fields that can change.
    Instance(Instance<'m>),
    /// A weak reference.
    Weak(Weak<'m>),
}

impl Value<'_> {
    /// This value's type.
    pub fn kind(self) -> Kind {
        match self.word.object() {
            Some(object) => Kind::of(object.header().shape()).expect("no value is a buffer"),
            None if self.is_null() => Kind::Null,
            None if self.as_bool().is_some() => Kind::Bool,
            None => Kind::Int,
        }
    }
}

impl<'m> Value<'m> {
    /// This value, taken apart.
    #[inline]
    pub fn view(self) -> View<'m> {
        let Some(object) = self.word.object() else {
            let scalar = self.word.as_int().map(View::Int).or(self.as_bool().map(View::Bool));
            return scalar.unwrap_or(View::Null);
        };
        let view = match object.header().shape() {
            Shape::Int => self.as_int().map(View::Int),
            Shape::Float => self.as_float().map(View::Float),
            Shape::Str => self.as_str().map(View::Str),
            Shape::Bytes => self.as_bytes().map(View::Bytes),
            Shape::Tuple => self.as_tuple().map(View::Tuple),
            Shape::List => self.as_list().map(View::List),
            Shape::Dict => self.as_dict().map(View::Dict),
            Shape::Instance => self.as_instance().map(View::Instance),
            Shape::Weak => self.as_weak().map(View::Weak),
            Shape::Raw | Shape::Buffer => None,
        };
        view.expect("no value is a buffer")
    }
}

impl fmt::Debug for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.view().fmt(f)
    }
}
