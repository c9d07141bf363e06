//! Choosing a collector: by type, or by name.

use super::{
    Generational, Hybrid, IncMiniMark, MarkCompact, MarkSweep, MiniMark, Plan, Refcount, SemiSpace,
};
use crate::collector_kind::CollectorKind;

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
    ($($collector:ident),*) => {
        impl CollectorKind {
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
    Refcount, MarkSweep, SemiSpace, Generational, Hybrid, MarkCompact, MiniMark, IncMiniMark
}
