//! Reads the heap of a running CPython 3.13 to 3.15, and says whose its private pages are.
//!
//! A parent's heap is walked once, breadth first from its modules' globals, and the first global to
//! reach an object owns it. That explains the pages that its children have copied. Each child's
//! heap is then walked only from the objects that it has changed, which explains its new pages. So
//! the work follows the memory that the tree uses, and not the sum of its processes' sizes.
//!
//! The target runs on meanwhile, and any word may be wrong. What cannot be read reads as zero, an
//! address is visited once, and a walk has a budget in proportion to the resident memory.

mod account;
mod allocator;
mod collector;
mod image;
mod interpreter;
mod ledger;
mod names;
mod objects;
mod roots;
mod siblings;
mod sparse;
mod survey;
mod walk;
mod writes;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub(crate) use self::interpreter::{Refusal, detect};
use self::names::Name;
pub(crate) use self::survey::{Reading, Subject, survey};
pub(crate) use self::writes::OwnPages;
use crate::Cause;

/// The private memory of a CPython process, by what it holds. Each list adds up to all of it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Python {
    /// Such as `3.13.2`.
    pub version: String,
    /// By the type of the objects, the largest first.
    pub types: Vec<Share>,
    /// By the global that keeps the objects alive, the largest first.
    pub owners: Vec<Owner>,
    /// The modules that it has and its parent lacks, those that own most first. After an
    /// `exec`, that is all of them.
    pub late_imports: Vec<String>,
    /// By why the memory is private.
    pub causes: BTreeMap<Cause, u64>,
    /// The part that is in CPython's heap: what has an owner, and the rest of its small objects.
    pub heap_bytes: u64,
    /// The full collections that it has run beyond its parent's, which may have run more.
    pub full_collections: Option<i64>,
    #[serde(skip)]
    pub(crate) imports_coldfork: bool,
}

/// The private memory of one type or one owner.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Share {
    /// A type, `module.global`, or [`Share::UNATTRIBUTED`].
    pub name: String,
    /// In pages that were copied from the parent.
    pub copied_bytes: u64,
    /// In pages that the parent does not have.
    pub new_bytes: u64,
}

impl Share {
    /// The name of the row for what could not be attributed.
    pub const UNATTRIBUTED: &str = "(unattributed)";

    /// Copied and new together.
    pub fn bytes(&self) -> u64 {
        self.copied_bytes.saturating_add(self.new_bytes)
    }
}

/// A global, and the private memory that it keeps alive.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Owner {
    /// Its name and its sizes.
    #[serde(flatten)]
    pub share: Share,
    /// The types of most of that memory, the largest first.
    pub types: Vec<String>,
    /// Why most of it is private.
    pub cause: Cause,
    #[serde(skip)]
    name: Name,
}
