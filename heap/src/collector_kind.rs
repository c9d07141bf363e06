//! The collectors' names.

use std::fmt;

macro_rules! collectors {
    ($($(#[$attribute:meta])* $collector:ident $name:literal $summary:literal,)*) => {
        /// A collector, as a value. It parses from, and displays as, its [name](Self::name).
        #[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Debug)]
        #[non_exhaustive]
        pub enum CollectorKind {
            $(#[doc = $summary] $(#[$attribute])* $collector,)*
        }

        impl CollectorKind {
            /// Every collector, the default first.
            pub const ALL: &'static [Self] = &[$(Self::$collector),*];

            /// Its name on the command line.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$collector => $name,)*
                }
            }

            /// One line on how it works.
            pub fn summary(self) -> &'static str {
                match self {
                    $(Self::$collector => $summary,)*
                }
            }
        }
    };
}

collectors! {
    #[default]
    Refcount "refcount" "Reference counts, and three generations for cycles, as in CPython",
    MarkSweep "marksweep" "Marks from the roots and sweeps the rest; nothing moves",
    SemiSpace "semispace" "Copies what is live from one arena to another",
    Generational "generation" "Semispaces behind a nursery and a write barrier",
    Hybrid "hybrid" "A nursery, semispaces, and a non-moving space for large and old objects",
    MarkCompact "markcompact" "Slides what is live together in one arena",
    MiniMark "minimark" "A nursery and a mark-and-sweep old space; an object moves once at most",
    IncMiniMark "incminimark" "The same, with the major collection done in steps, as in PyPy",
}

impl fmt::Display for CollectorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
