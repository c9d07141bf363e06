//! What an operation on the heap can refuse to do.

use crate::kind::Kind;

/// The result of an operation inside a scope.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation inside a scope failed. It changed nothing, and the heap remains usable.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The allocation would pass [`Options::heap_limit`](crate::Options::heap_limit). If the
    /// collector is enabled, a full collection runs as this scope ends, so a later one may succeed.
    #[error("the heap has reached its limit of {limit} bytes")]
    #[non_exhaustive]
    HeapLimit {
        /// The limit, in bytes.
        limit: usize,
    },
    /// The kernel refused the memory, or no object can be that large.
    #[error("there is no memory for an object of {size} bytes")]
    #[non_exhaustive]
    OutOfMemory {
        /// The bytes asked for.
        size: usize,
    },
    /// A write past the end of a list or an instance.
    #[error("index {index} is out of range for a length of {len}")]
    #[non_exhaustive]
    OutOfRange {
        /// The index written to.
        index: usize,
        /// The length at the time.
        len: usize,
    },
    /// A dict key that is not a scalar, a string, bytes, or a tuple of those.
    #[error("a dict key must be a scalar, a string, bytes or a flat tuple of those: found {kind}")]
    #[non_exhaustive]
    InvalidKey {
        /// The kind of the key, or of the item in it, that is at fault.
        kind: Kind,
    },
}
