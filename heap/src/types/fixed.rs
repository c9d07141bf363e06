//! Containers whose length never changes: tuples and instances.

use crate::collector::Collector;
use crate::error::{Error, Result};
use crate::header::{Flags, Shape, WORD};
use crate::scope::Scope;
use crate::value::{Value, words};

handle! {
    /// A sequence that cannot change. Made by [`Scope::tuple`].
    Tuple, as_tuple
}

handle! {
    /// A fixed number of fields, like an object of a Python class with `__slots__`. Made by
    /// [`Scope::instance`].
    Instance, as_instance
}

impl<'m, C: Collector> Scope<'m, C> {
    /// A tuple of `items`.
    #[inline]
    pub fn tuple(self, items: &[Value<'m>]) -> Result<Tuple<'m>> {
        self.container(Shape::Tuple, items.len(), words(items)).map(Tuple::new)
    }

    /// An instance whose fields start as `fields`.
    #[inline]
    pub fn instance(self, fields: &[Value<'m>]) -> Result<Instance<'m>> {
        self.container(Shape::Instance, fields.len(), words(fields)).map(Instance::new)
    }

    /// An instance that is passed to `finalizer`, once, when it is found to be dead or when the
    /// heap is dropped. All that it points to is still intact then.
    ///
    /// The finalizer runs at a safepoint, in a scope of its own. It may resurrect the instance by
    /// storing it somewhere. If it captures a root that leads to the instance, that never dies.
    ///
    /// ```
    /// use std::{cell::Cell, rc::Rc};
    ///
    /// let mut heap: coldfork_heap::Heap = Default::default();
    /// let closed = Rc::new(Cell::new(None));
    /// let report = Rc::clone(&closed);
    /// heap.mutate(|m| {
    ///     m.instance_with_finalizer(&[7.into()], move |m, file| {
    ///         report.set(file.get(m, 0).and_then(|descriptor| descriptor.as_int()));
    ///     })
    ///     .map(drop)
    /// })?;
    /// assert_eq!(closed.get(), Some(7));
    /// # Ok::<(), coldfork_heap::Error>(())
    /// ```
    pub fn instance_with_finalizer(
        self,
        fields: &[Value<'m>],
        finalizer: impl for<'a> FnOnce(Scope<'a, C>, Instance<'a>) + 'static,
    ) -> Result<Instance<'m>> {
        let header = self.header(Shape::Instance, fields.len(), WORD)?.with(Flags::FINALIZER);
        // The slow path, since a collector may have a special place for these.
        let object = self.with(|state| {
            state.allocate_slow(header).ok_or_else(|| state.refusal(header.size()))
        })?;
        object.initialize(header, words(fields), C::retain);
        let callback = Self::callback(|m, instance| finalizer(m, Instance(instance)));
        self.with(|state| state.root_set.add_finalizer(object.into(), callback));
        Ok(Instance::new(object))
    }
}

macro_rules! sequence {
    ($name:ident, $items:literal) => {
        impl<'m> $name<'m> {
            #[doc = concat!("The number of ", $items, ".")]
            #[inline]
            pub fn len(self) -> usize {
                self.object().slot_count()
            }

            #[doc = concat!("Whether there are no ", $items, ".")]
            #[inline]
            pub fn is_empty(self) -> bool {
                self.len() == 0
            }

            /// The value at `index`, unless that is past the end.
            #[inline]
            pub fn get<C: Collector>(self, m: Scope<'m, C>, index: usize) -> Option<Value<'m>> {
                (index < self.len()).then(|| m.load(self.object().slot(index).get()))
            }

            #[doc = concat!("The ", $items, ", in order.")]
            #[inline]
            pub fn iter<C: Collector>(
                self,
                m: Scope<'m, C>,
            ) -> impl ExactSizeIterator<Item = Value<'m>> + DoubleEndedIterator {
                self.object().slots().map(move |slot| m.load(slot.get()))
            }
        }
    };
}

sequence!(Tuple, "items");
sequence!(Instance, "fields");

impl<'m> Instance<'m> {
    /// Changes the field at `index`.
    #[inline]
    pub fn set<C: Collector>(
        self,
        m: Scope<'m, C>,
        index: usize,
        value: impl Into<Value<'m>>,
    ) -> Result<()> {
        let (word, len) = (value.into().word, self.len());
        if index >= len {
            return Err(Error::OutOfRange { index, len });
        }
        m.store(self.object(), index, word);
        Ok(())
    }
}
