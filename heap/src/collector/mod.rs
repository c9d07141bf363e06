//! The eight collectors. Each is a type to give to [`Heap`](crate::Heap), and has a
//! [`CollectorKind`] by which to choose it at run time.

mod choice;
mod generational;
mod hybrid;
mod incminimark;
mod markcompact;
mod marksweep;
mod minimark;
mod plan;
mod refcount;
mod semispace;
mod trigger;

pub use choice::{Collector, CollectorVisitor};
pub use generational::Generational;
pub use hybrid::Hybrid;
pub use incminimark::IncMiniMark;
pub use markcompact::MarkCompact;
pub use marksweep::MarkSweep;
pub use minimark::MiniMark;
pub(crate) use plan::{Outcome, Plan};
pub use refcount::{Phase, Refcount, Snapshot, Tally};
pub use semispace::SemiSpace;

pub use crate::collector_kind::CollectorKind;
