//! Colours, named for what they mean. Each means the same on every page.

use maud::Render;

/// The stylesheet in `coldfork-format` gives each its value in light and in dark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Colour(&'static str);

impl Colour {
    /// Memory that several processes map.
    pub(crate) const SHARED: Self = Self("shared");
    /// Memory that a process inherited and then wrote to, and the faults that copy it.
    pub(crate) const COPIED: Self = Self("copied");
    /// Copies that differ from the original in a few words.
    pub(crate) const FEW_WORDS: Self = Self("few-words");
    /// Copies that are byte-identical to the original.
    pub(crate) const IDENTICAL: Self = Self("identical");
    /// Memory that was first touched after the fork.
    pub(crate) const NEW: Self = Self("new");
    /// Pages of files.
    pub(crate) const FILE: Self = Self("file");
    /// What a worker does on its way out.
    pub(crate) const AT_EXIT: Self = Self("at-exit");
    /// The rest, and what is not known.
    pub(crate) const OTHER: Self = Self("other");

    pub(crate) fn of_mode(mode: &str) -> Self {
        let modes = ["disabled", "enabled", "frozen", "immortal", "reforked"];
        modes.into_iter().find(|&it| it == mode).map_or(Self::OTHER, Self)
    }
}

impl Render for Colour {
    fn render_to(&self, markup: &mut String) {
        markup.extend(["var(--", self.0, ")"]);
    }
}
