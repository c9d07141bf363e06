//! Colours, named for what they mean. Each means the same on every page.

use maud::Render;

/// The stylesheet in `coldfork-format` gives each its value in light and in dark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Colour {
    /// Memory that several processes map.
    Shared,
    /// Memory that a process inherited and then wrote to, and the faults that copy it.
    Copied,
    /// Copies that differ from the original in a few words.
    FewWords,
    /// Copies that are byte-identical to the original.
    Identical,
    /// Memory that was first touched after the fork.
    New,
    /// Pages of files.
    File,
    /// What a worker does on its way out.
    AtExit,
    /// The rest, and what is not known.
    Other,
    Disabled,
    Enabled,
    Frozen,
    Immortal,
    Reforked,
}

impl Colour {
    pub(crate) fn of_mode(mode: &str) -> Self {
        match mode {
            "disabled" => Self::Disabled,
            "enabled" => Self::Enabled,
            "frozen" => Self::Frozen,
            "immortal" => Self::Immortal,
            "reforked" => Self::Reforked,
            _ => Self::Other,
        }
    }
}

impl Render for Colour {
    fn render_to(&self, markup: &mut String) {
        markup.push_str(match self {
            Self::Shared => "var(--shared)",
            Self::Copied => "var(--copied)",
            Self::FewWords => "var(--few-words)",
            Self::Identical => "var(--identical)",
            Self::New => "var(--new)",
            Self::File => "var(--file)",
            Self::AtExit => "var(--at-exit)",
            Self::Other => "var(--other)",
            Self::Disabled => "var(--disabled)",
            Self::Enabled => "var(--enabled)",
            Self::Frozen => "var(--frozen)",
            Self::Immortal => "var(--immortal)",
            Self::Reforked => "var(--reforked)",
        });
    }
}
