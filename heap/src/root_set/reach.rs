//! How far back a collection looks in the side tables.

/// Which entries a collection needs to see.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    /// Those made or changed since the last collection.
    Young,
    All,
}
