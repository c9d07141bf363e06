//! Choosing a collector: by type, or by name.

use std::fmt;
use std::str::FromStr;

use super::{
    Generational, Hybrid, IncMiniMark, MarkCompact, MarkSweep, MiniMark, Plan, Refcount, SemiSpace,
};
use crate::options::OptionsError;

/// One of the types in [`collector`](crate::collector). It cannot be implemented elsewhere.
#[expect(private_bounds, reason = "`Plan` seals the trait, and keeps its methods from callers")]
pub trait Collector: Plan + 'static {
    /// This collector, as a value.
    const KIND: CollectorKind;
}

/// Code that is generic over the collector, for [`CollectorKind::visit`] to run.
///
/// ```
/// use coldfork_heap::{Collector, CollectorKind, CollectorVisitor, Heap};
///
/// struct SizeOfGreeting;
///
/// impl CollectorVisitor for SizeOfGreeting {
///     type Output = usize;
///
///     fn visit<C: Collector>(self) -> usize {
///         let mut heap = Heap::<C>::new();
///         let _greeting = heap.mutate(|m| m.str("hello").map(|text| m.root(text)));
///         heap.size()
///     }
/// }
///
/// let kind: CollectorKind = "semispace".parse()?;
/// assert_eq!(kind.visit(SizeOfGreeting), 16);
/// # Ok::<(), coldfork_heap::OptionsError>(())
/// ```
pub trait CollectorVisitor {
    /// What the code returns.
    type Output;

    /// Runs with the collector chosen.
    fn visit<C: Collector>(self) -> Self::Output;
}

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

            /// Runs `visitor`, compiled for this collector.
            pub fn visit<V: CollectorVisitor>(self, visitor: V) -> V::Output {
                match self {
                    $(Self::$collector => visitor.visit::<$collector>(),)*
                }
            }
        }

        $(impl Collector for $collector {
            const KIND: CollectorKind = CollectorKind::$collector;
        })*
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

impl FromStr for CollectorKind {
    type Err = OptionsError;

    fn from_str(name: &str) -> Result<Self, OptionsError> {
        let kind = Self::ALL.iter().find(|kind| kind.name() == name);
        kind.copied().ok_or_else(|| OptionsError::UnknownCollector(name.to_owned()))
    }
}

impl fmt::Display for CollectorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
