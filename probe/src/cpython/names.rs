//! The names of owners and of types, each stored once.

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

pub(super) const UNATTRIBUTED: &str = "(unattributed)";
pub(super) const FREED: &str = "(freed space)";
pub(super) const NATIVE: &str = "(C libraries)";

/// With more names than this, the rest are unattributed.
const MOST: usize = 1 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Name(u32);

impl Name {
    pub(super) const UNATTRIBUTED: Self = Self(0);
    /// The owner of what only the interpreter's own state refers to.
    pub(super) const INTERPRETER: Self = Self(1);
    pub(super) const FREED: Self = Self(2);
    pub(super) const NATIVE: Self = Self(3);
}

/// Each with the module that it belongs to, if it names an owner.
pub(super) struct Names(IndexMap<Box<str>, Name, FxBuildHasher>);

impl Names {
    pub(super) fn new() -> Self {
        let fixed = [UNATTRIBUTED, "(interpreter)", FREED, NATIVE];
        Self(fixed.into_iter().map(|text| (text.into(), Name::UNATTRIBUTED)).collect())
    }

    pub(super) fn add(&mut self, text: &str) -> Name {
        match self.0.get_index_of(text) {
            Some(known) => Name(known as u32),
            None if self.0.len() == MOST => Name::UNATTRIBUTED,
            None => Name(self.0.insert_full(text.into(), Name::UNATTRIBUTED).0 as u32),
        }
    }

    /// `module.global`.
    pub(super) fn add_global(&mut self, module: Name, global: &str) -> Name {
        let name = self.add(&format!("{}.{global}", self.text(module)));
        if name != Name::UNATTRIBUTED {
            self.0[name.0 as usize] = module;
        }
        name
    }

    pub(super) fn text(&self, name: Name) -> &str {
        self.0.get_index(name.0 as usize).expect("it was added").0
    }

    pub(super) fn module_of(&self, owner: Name) -> Name {
        self.0[owner.0 as usize]
    }
}
