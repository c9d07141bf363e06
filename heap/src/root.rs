//! References that outlive a scope.

use std::fmt;
use std::rc::Rc;

use crate::collector::Collector;
use crate::root_set::{RootSet, RootTable};
use crate::scope::Scope;
use crate::value::Value;
use crate::word::Word;

/// Keeps a value alive between scopes, and follows it when it moves. Made by [`Scope::root`].
///
/// Dropping a root lets go of the value at the heap's next safepoint. A root may outlive its heap.
#[must_use = "the value is kept only for as long as the root is"]
pub struct Root {
    table: Rc<RootTable>,
    index: usize,
    counted: bool,
}

impl Root {
    #[inline]
    pub(crate) fn new<C: Collector>(root_set: &RootSet, word: Word) -> Self {
        C::retain(word);
        let table = Rc::clone(&root_set.roots);
        Self { index: table.insert(word), table, counted: C::COUNTS }
    }

    /// The value.
    ///
    /// # Panics
    /// If `m` is a scope of another heap.
    #[inline]
    pub fn get<'m, C: Collector>(&self, m: Scope<'m, C>) -> Value<'m> {
        self.check(m);
        m.load(self.table.get(self.index))
    }

    /// Keeps another value instead.
    ///
    /// # Panics
    /// If `m` is a scope of another heap.
    #[inline]
    pub fn set<'m, C: Collector>(&self, m: Scope<'m, C>, value: impl Into<Value<'m>>) {
        let word = value.into().word();
        self.check(m);
        C::retain(word);
        let old = self.table.replace(self.index, word);
        m.with(|state| state.plan.release(old));
    }

    #[inline]
    fn check<C: Collector>(&self, m: Scope<'_, C>) {
        let is_ours = m.with(|state| Rc::ptr_eq(&self.table, &state.root_set.roots));
        assert!(is_ours, "this root belongs to another heap");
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
