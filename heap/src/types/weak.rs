//! Weak references.

use crate::collector::Collector;
use crate::error::Result;
use crate::header::Shape;
use crate::root_set::Callback;
use crate::scope::Scope;
use crate::value::Value;
use crate::word::Word;

handle! {
    /// A reference that does not keep its target alive. Made by [`Scope::weak`].
    Weak, as_weak
}

impl<'m, C: Collector> Scope<'m, C> {
    /// A weak reference to `target`. One to a value that is not an object never clears.
    pub fn weak(self, target: impl Into<Value<'m>>) -> Result<Weak<'m>> {
        self.new_weak(target.into(), None)
    }

    /// A weak reference that is passed to `callback` once it has cleared, if it is itself still
    /// alive. The callback runs at a safepoint, in a scope of its own.
    pub fn weak_with_callback(
        self,
        target: impl Into<Value<'m>>,
        callback: impl for<'a> FnOnce(Scope<'a, C>, Weak<'a>) + 'static,
    ) -> Result<Weak<'m>> {
        self.new_weak(target.into(), Some(Self::callback(|m, weak| callback(m, Weak(weak)))))
    }

    fn new_weak(self, target: Value<'m>, callback: Option<Callback>) -> Result<Weak<'m>> {
        let holder = self.container(Shape::Weak, 1, [])?;
        self.with(|state| {
            let index = state.root_set.weaks.insert(holder.into(), target.word, callback);
            holder.slot(0).set(Word::index(index));
            state.plan.watch(&mut state.root_set, index);
        });
        Ok(Weak::new(holder))
    }
}

impl<'m> Weak<'m> {
    /// The target, unless it has been found dead.
    pub fn get<C: Collector>(self, m: Scope<'m, C>) -> Option<Value<'m>> {
        let index = self.object().slot(0).get().as_index();
        m.with(|state| state.root_set.weaks.target(index)).map(|target| m.load(target))
    }
}
