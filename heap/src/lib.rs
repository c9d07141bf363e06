//! A managed heap that can be frozen before a fork, with eight collectors behind one safe API.
//!
//! A forked process shares each page with its parent until it writes there. A managed heap writes
//! without being asked: it counts references, marks objects, and fills holes. After
//! [`Heap::freeze_immortal`] this one does none of that to the objects that it had, so a process
//! that reads them copies nothing.
//!
//! ```
//! use coldfork_heap::{Generation, Heap};
//!
//! let mut heap: Heap = Heap::new();
//!
//! // Work is done in scopes. A value cannot leave its scope, but a root can.
//! let colours = heap.mutate(|m| {
//!     let sky = m.list(&[m.str("blue")?, m.str("grey")?])?;
//!     m.dict(&[(m.str("sky")?, sky.into())]).map(|dict| m.root(dict))
//! })?;
//! heap.freeze_immortal();
//!
//! // A server forks here, and each worker goes on like this.
//! heap.after_fork();
//! heap.mutate(|m| {
//!     let sky = colours.get(m).as_dict().and_then(|dict| dict.get_str(m, "sky")).unwrap();
//!     let cycle = m.list(&[sky])?;
//!     cycle.push(m, cycle)
//! })?;
//! assert_eq!(heap.collect(Generation::Old).unreachable, Some(1));
//! # Ok::<(), coldfork_heap::Error>(())
//! ```
//!
//! # The API
//!
//! - [`Heap`] has the controls of Python's `gc` module. [`Options`] are its settings.
//! - A [`Scope`] makes and changes [`Value`]s, and a [`Root`] keeps one between scopes.
//! - [`collector`] has the eight collectors. [`CollectorKind`] picks one at run time.
//! - For leaks: [`Heap::census`], [`Scope::path_to`], [`Scope::referrers`], [`Heap::set_save_all`].
//!
//! # The source, from the bottom up
//!
//! | module | job |
//! |---|---|
//! | `word`, `header`, `object` | the layout of values and objects, and the invariant behind each access |
//! | `trace` | the one tracing loop |
//! | `space` | ways to lay out and reclaim memory |
//! | `root_set` | side tables: roots, weak references, finalizers, ids, writes to frozen objects |
//! | `collector` | one file for each collector, composed from the above |
//! | `state`, `value`, `scope`, `heap` | allocation and the store path; the brand; safepoints |
//! | `types` | strings, tuples, lists, dicts, instances and weak references, built once for all |
//! | `leaks`, `census`, `verify` | looking at the whole heap |

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("coldfork-heap needs 64-bit Linux");

#[cfg(doctest)]
#[doc = include_str!("../../docs/heap.md")]
struct Manual;

mod census;
pub mod collector;
mod collector_kind;
mod error;
mod header;
mod heap;
mod kind;
mod leaks;
mod object;
mod options;
mod refcount_controls;
mod root_set;
mod scope;
mod space;
mod state;
mod stats;
mod trace;
mod types;
mod value;
mod verify;
mod word;

pub use census::{Census, Population};
pub use collector::{Collector, CollectorKind, CollectorVisitor};
pub use error::{Error, Result};
pub use heap::Heap;
pub use kind::Kind;
#[doc(hidden)]
pub use object::prefetch;
pub use options::{Options, OptionsError, Setting, Thresholds};
pub use root_set::Root;
pub use scope::Scope;
pub use stats::{Collection, Event, Generation, GenerationStats, Stats};
pub use types::{Dict, Instance, List, Tuple, View, Weak};
pub use value::Value;
