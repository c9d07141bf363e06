//! What a heap is found to hold.

use std::collections::BTreeMap;

use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use super::names::{self, Name};
use crate::Cause;

/// What was found in one process.
pub(crate) struct Reading {
    pub(crate) python: Python,
    /// `sys.orig_argv`, which outlasts a change of the process's title.
    pub(crate) arguments: Vec<String>,
    /// Whether the walk was cut short, as only a damaged or fast changing heap makes it.
    pub(crate) is_partial: bool,
    pub(super) modules: FxHashSet<Name>,
}

/// The private memory of a CPython process, by what it holds. Each list adds up to all of it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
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
    pub(crate) imported: crate::web_server::Imported,
}

impl Python {
    /// Adds up the types and the owners beyond the first `most` in one row.
    pub(super) fn shorten(&mut self, most: usize) {
        if self.types.len() > most {
            let share = Share::of_the_rest(self.types.drain(most..));
            self.types.push(share);
        }
        if self.owners.len() > most {
            let share = Share::of_the_rest(self.owners.drain(most..).map(|it| it.share));
            let (types, name) = Default::default();
            self.owners.push(Owner { share, types, cause: Cause::Unclear, name });
        }
    }

    /// The first few late imports that own at least a tenth of what the largest does.
    pub(crate) fn large_imports(&self) -> impl Iterator<Item = &str> {
        const MOST: usize = 4;
        let bytes = |module: &str| -> u64 {
            let global = |it: &&Owner| {
                it.share.name.rsplit_once('.').is_some_and(|(within, _)| within == module)
            };
            self.owners.iter().filter(global).map(|it| it.share.bytes()).sum()
        };
        let least = self.late_imports.first().map_or(0, |it| bytes(it) / 10);
        self.late_imports
            .iter()
            .take(MOST)
            .map(String::as_str)
            .take_while(move |it| bytes(it) >= least)
    }
}

/// The private memory of one type or one owner.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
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
    pub const UNATTRIBUTED: &str = names::UNATTRIBUTED;
    /// The name of the pages that an allocator holds free.
    pub const FREED: &str = names::FREED;
    /// The name of the memory in use outside CPython's pools that no object was found to hold.
    pub const NATIVE: &str = names::NATIVE;

    fn of_the_rest(rows: impl Iterator<Item = Self>) -> Self {
        let none = Self { name: "(smaller ones)".to_owned(), ..Self::default() };
        rows.fold(none, |total, row| Self {
            copied_bytes: total.copied_bytes + row.copied_bytes,
            new_bytes: total.new_bytes + row.new_bytes,
            ..total
        })
    }

    /// Copied and new together.
    pub fn bytes(&self) -> u64 {
        self.copied_bytes.saturating_add(self.new_bytes)
    }
}

/// A global, and the private memory that it keeps alive.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Owner {
    /// Its name and its sizes.
    #[serde(flatten)]
    pub share: Share,
    /// The types of most of that memory, the largest first.
    pub types: Vec<String>,
    /// Why most of it is private.
    pub cause: Cause,
    #[serde(skip)]
    pub(super) name: Name,
}
