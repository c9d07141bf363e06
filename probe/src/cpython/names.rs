//! The names of owners and of types, each stored once.

use std::rc::Rc;

use rustc_hash::FxHashMap;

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

pub(super) struct Names {
    by_text: FxHashMap<Rc<str>, Name>,
    /// Each with the module that it belongs to, if it names an owner.
    all: Vec<(Rc<str>, Name)>,
}

impl Names {
    pub(super) fn new() -> Self {
        let mut names = Self { by_text: FxHashMap::default(), all: Vec::new() };
        names.add(UNATTRIBUTED);
        names.add("(interpreter)");
        names.add(FREED);
        names.add(NATIVE);
        names
    }

    pub(super) fn add(&mut self, text: &str) -> Name {
        match self.by_text.get(text) {
            Some(&name) => name,
            None if self.all.len() == MOST => Name::UNATTRIBUTED,
            None => {
                let (text, name) = (Rc::<str>::from(text), Name(self.all.len() as u32));
                self.all.push((text.clone(), Name::UNATTRIBUTED));
                self.by_text.insert(text, name);
                name
            }
        }
    }

    /// `module.global`.
    pub(super) fn add_global(&mut self, module: Name, global: &str) -> Name {
        let name = self.add(&format!("{}.{global}", self.text(module)));
        if name != Name::UNATTRIBUTED {
            self.all[name.0 as usize].1 = module;
        }
        name
    }

    pub(super) fn text(&self, name: Name) -> &str {
        &self.all[name.0 as usize].0
    }

    pub(super) fn module_of(&self, owner: Name) -> Name {
        self.all[owner.0 as usize].1
    }
}
