//! Bounds the memory that a saved file can take, before any of it is kept.
//!
//! The size of the text is no bound: `{},` is three bytes, and becomes a record of four hundred.
//! So the JSON is first walked without being stored, and each value is charged for the most that
//! it can cost once it has been read and drawn.

use std::cell::Cell;
use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

const BUDGET: usize = 384 << 20;

/// Twice the largest record, since a list grows by doubling.
const PER_RECORD: usize = 800;
/// The stacks are most of a long profile. They are small, and no table has a row for each.
const PER_STACK: usize = 200;
/// A stack's frames are kept with no room to spare.
const PER_FRAME: usize = 8;
const PER_TEXT: usize = 128;
const PER_VALUE: usize = 16;
/// A character may be spelled out, then escaped, and is held in more than one form.
const PER_BYTE_OF_TEXT: usize = 24;

/// A record with a flattened part is buffered whole while it is read, at a higher price.
const MOST_VALUES_IN_A_RECORD: usize = 1 << 20;
/// Longer than any command line.
const LONGEST_TEXT: usize = 4 << 20;

/// Whether `json` is within the budget. It is an error if the walk could not reach its end, since a
/// reader that skips a faulty value would go on to what was never charged for.
pub(crate) fn allows(json: &str) -> serde_json::Result<bool> {
    let (left, is_over) = (Cell::new(BUDGET), Cell::new(false));
    let walk = Walk { left: &left, is_over: &is_over, place: Place::Outermost };
    match walk.deserialize(&mut serde_json::Deserializer::from_str(json)) {
        Err(_) if is_over.get() => Ok(false),
        walked => walked.map(|_| true),
    }
}

/// Charges for one value, and returns how many values it is made of.
#[derive(Clone, Copy)]
struct Walk<'a> {
    left: &'a Cell<usize>,
    is_over: &'a Cell<bool>,
    place: Place,
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Outermost,
    Within,
    Stacks,
}

impl Walk<'_> {
    fn charge<E: Error>(self, cost: usize) -> Result<usize, E> {
        self.left.set(self.left.get().checked_sub(cost).ok_or_else(|| self.refusal())?);
        Ok(1)
    }

    fn refusal<E: Error>(self) -> E {
        self.is_over.set(true);
        E::custom("over the budget")
    }

    fn at(self, place: Place) -> Self {
        Self { place, ..self }
    }

    /// Charges for a list or a record, and returns the walk of its values. A list costs as much,
    /// since a record can be written as a list of its fields.
    fn enter<E: Error>(self) -> Result<Self, E> {
        match self.place {
            Place::Stacks => self.charge(PER_STACK).map(|_| self),
            _ => self.charge(PER_RECORD).map(|_| self.at(Place::Within)),
        }
    }
}

impl<'de> DeserializeSeed<'de> for Walk<'_> {
    type Value = usize;

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<usize, D::Error> {
        json.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Walk<'_> {
    type Value = usize;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("JSON")
    }

    fn visit_unit<E: Error>(self) -> Result<usize, E> {
        self.charge(PER_VALUE)
    }

    fn visit_bool<E: Error>(self, _: bool) -> Result<usize, E> {
        self.charge(PER_VALUE)
    }

    fn visit_u64<E: Error>(self, _: u64) -> Result<usize, E> {
        self.charge(if self.place == Place::Stacks { PER_FRAME } else { PER_VALUE })
    }

    fn visit_i64<E: Error>(self, _: i64) -> Result<usize, E> {
        self.charge(PER_VALUE)
    }

    fn visit_f64<E: Error>(self, _: f64) -> Result<usize, E> {
        self.charge(PER_VALUE)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<usize, E> {
        match text.len() {
            length @ ..=LONGEST_TEXT => self.charge(PER_TEXT + length * PER_BYTE_OF_TEXT),
            _ => Err(self.refusal()),
        }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<usize, A::Error> {
        let (inner, mut values) = (self.enter()?, 1);
        while let Some(more) = list.next_element_seed(inner)? {
            values += more;
        }
        Ok(values)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut record: A) -> Result<usize, A::Error> {
        let (inner, mut values) = (self.enter()?, 1);
        while let Some(walk) = record.next_key_seed(Key { record: self, inner })? {
            values += 1 + record.next_value_seed(walk)?;
        }
        match values {
            MOST_VALUES_IN_A_RECORD.. if self.place != Place::Outermost => Err(self.refusal()),
            _ => Ok(values),
        }
    }
}

/// Charges for the name of a field, and returns the walk of its value.
struct Key<'a> {
    record: Walk<'a>,
    inner: Walk<'a>,
}

impl<'de, 'a> DeserializeSeed<'de> for Key<'a> {
    type Value = Walk<'a>;

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<Walk<'a>, D::Error> {
        json.deserialize_str(self)
    }
}

impl<'a> Visitor<'_> for Key<'a> {
    type Value = Walk<'a>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("the name of a field")
    }

    fn visit_str<E: Error>(self, name: &str) -> Result<Walk<'a>, E> {
        if name.len() > LONGEST_TEXT {
            return Err(self.record.refusal());
        }
        self.record.charge::<E>(name.len())?;
        let is_stacks = self.record.place == Place::Outermost && name == "stacks";
        Ok(if is_stacks { self.inner.at(Place::Stacks) } else { self.inner })
    }
}
