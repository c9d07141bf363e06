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
    Key,
    Within,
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
        self.charge(PER_VALUE)
    }

    fn visit_i64<E: Error>(self, _: i64) -> Result<usize, E> {
        self.charge(PER_VALUE)
    }

    fn visit_f64<E: Error>(self, _: f64) -> Result<usize, E> {
        self.charge(PER_VALUE)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<usize, E> {
        match text.len() {
            length @ ..=LONGEST_TEXT if self.place == Place::Key => self.charge(length),
            length @ ..=LONGEST_TEXT => self.charge(PER_TEXT + length * PER_BYTE_OF_TEXT),
            _ => Err(self.refusal()),
        }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<usize, A::Error> {
        // A record can be written as a list of its fields, too.
        let mut values = self.charge(PER_RECORD)?;
        while let Some(more) = list.next_element_seed(self.at(Place::Within))? {
            values += more;
        }
        Ok(values)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut record: A) -> Result<usize, A::Error> {
        let mut values = self.charge(PER_RECORD)?;
        while let Some(key) = record.next_key_seed(self.at(Place::Key))? {
            values += key + record.next_value_seed(self.at(Place::Within))?;
        }
        match values {
            MOST_VALUES_IN_A_RECORD.. if self.place != Place::Outermost => Err(self.refusal()),
            _ => Ok(values),
        }
    }
}
