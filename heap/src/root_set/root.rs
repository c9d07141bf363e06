//! References that outlive a scope.

use std::fmt;
use std::rc::Rc;

use super::roots::RootTable;
use crate::word::Word;

/// Keeps a value alive between scopes, and follows it when it moves. Made by
/// [`Scope::root`](crate::Scope::root).
///
/// Dropping a root lets go of the value at the heap's next safepoint. A root may outlive its heap.
#[must_use = "the value is kept only for as long as the root is"]
pub struct Root {
    pub(crate) table: Rc<RootTable>,
    pub(crate) index: usize,
    counted: bool,
}

impl Root {
    /// If it is `counted`, the caller has added its reference to the object's count.
    #[inline]
    pub(crate) fn new(table: &Rc<RootTable>, word: Word, counted: bool) -> Self {
        Self { index: table.insert(word), table: Rc::clone(table), counted }
    }
}

impl Drop for Root {
    #[inline]
    fn drop(&mut self) {
        self.table.remove(self.index, self.counted);
    }
}

impl fmt::Debug for Root {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Root").finish_non_exhaustive()
    }
}
