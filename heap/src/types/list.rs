//! Lists. The storage holds the length, and then the items.

use std::iter;

use super::storage::Storage;
use crate::collector::Collector;
use crate::error::{Error, Result};
use crate::header::Shape;
use crate::scope::Scope;
use crate::value::{Value, words};
use crate::word::Word;

handle! {
    /// A sequence that can change and grow. Made by [`Scope::list`].
    List, as_list
}

impl<'m, C: Collector> Scope<'m, C> {
    /// A list of `items`, with no room to spare.
    #[inline]
    pub fn list(self, items: &[Value<'m>]) -> Result<List<'m>> {
        let words = iter::once(Word::index(items.len())).chain(words(items));
        self.container(Shape::List, items.len() + 1, words).map(List::new)
    }

    /// An empty list that can take `capacity` items with no further allocation.
    #[inline]
    pub fn list_with_capacity(self, capacity: usize) -> Result<List<'m>> {
        self.container(Shape::List, capacity.saturating_add(1), [Word::index(0)]).map(List::new)
    }
}

impl<'m> List<'m> {
    #[inline]
    fn storage(self) -> Storage {
        Storage::of(self.object())
    }

    /// The number of items.
    #[inline]
    pub fn len(self) -> usize {
        self.storage().used
    }

    /// Whether there are no items.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The item at `index`, unless that is past the end.
    #[inline]
    pub fn get<C: Collector>(self, m: Scope<'m, C>, index: usize) -> Option<Value<'m>> {
        let storage = self.storage();
        (index < storage.used).then(|| m.load(storage.get(index + 1)))
    }

    /// The items, in order. As in Python, this sees changes made while it runs.
    #[inline]
    pub fn iter<C: Collector>(self, m: Scope<'m, C>) -> impl Iterator<Item = Value<'m>> {
        (0..).map_while(move |index| self.get(m, index))
    }

    /// Changes the item at `index`.
    #[inline]
    pub fn set<C: Collector>(
        self,
        m: Scope<'m, C>,
        index: usize,
        value: impl Into<Value<'m>>,
    ) -> Result<()> {
        let word = value.into().word;
        let storage = self.storage();
        if index >= storage.used {
            return Err(Error::OutOfRange { index, len: storage.used });
        }
        m.store(storage.object, index + 1, word);
        Ok(())
    }

    /// Adds an item at the end.
    #[inline]
    pub fn push<C: Collector>(self, m: Scope<'m, C>, value: impl Into<Value<'m>>) -> Result<()> {
        let word = value.into().word;
        let mut storage = self.storage();
        let len = storage.used + 1;
        if len == storage.object.slot_count() {
            storage = self.grow(m)?;
        }
        m.store(storage.object, len, word);
        storage.set_used(len);
        Ok(())
    }

    #[inline(never)]
    fn grow<C: Collector>(self, m: Scope<'m, C>) -> Result<Storage> {
        let full = self.storage();
        let contents = full.object.slots().map(|slot| slot.get());
        let buffer = m.container(Shape::Buffer, 1 + (2 * full.used).max(4), contents)?;
        Ok(Storage::replace(m, self.object(), buffer))
    }

    /// Removes and returns the last item.
    #[inline]
    pub fn pop<C: Collector>(self, m: Scope<'m, C>) -> Option<Value<'m>> {
        let last = self.len().checked_sub(1)?;
        let item = self.get(m, last);
        self.truncate(m, last);
        item
    }

    /// Removes the items from `len` on. The room for them is kept.
    #[inline]
    pub fn truncate<C: Collector>(self, m: Scope<'m, C>, len: usize) {
        let storage = self.storage();
        if len < storage.used {
            (len..storage.used).for_each(|index| m.store(storage.object, index + 1, Word::NULL));
            storage.set_used(len);
        }
    }
}
