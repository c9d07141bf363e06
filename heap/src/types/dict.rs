//! Dicts. Entries lie in insertion order, and only a large dict has a hash index.
//!
//! ```text
//! small:  used | key value | key value ...
//! large:  used | key value | key value ... | removed | index
//! ```
//!
//! A small dict closes the gap when an entry is removed. A large one leaves a vacant entry until
//! it next runs out of room.

use std::hint::black_box;
use std::iter;

use super::index::Index;
use super::key::{Key, ValueKey};
use super::storage::Storage;
use crate::collector::Collector;
use crate::error::{Error, Result};
use crate::header::{Shape, WORD};
use crate::object::Object;
use crate::scope::Scope;
use crate::value::Value;
use crate::word::Word;

/// Up to this many entries, comparing each key is quicker than hashing one.
const SMALL: usize = 8;

/// How many searches run side by side. What they touch must fit in the nearest cache.
const ABREAST: usize = 64;

handle! {
    /// A map that keeps insertion order. Made by [`Scope::dict`].
    ///
    /// A key is null, a bool, a number, a string, bytes, or a tuple of those. Keys are equal when
    /// their kinds and their bits are: `1`, `1.0` and `true` are three keys. The hash is SipHash
    /// with a random seed, so keys from outside cannot be chosen to collide.
    Dict, as_dict
}

impl<'m, C: Collector> Scope<'m, C> {
    /// A dict of `entries`. A repeated key has its first place and its last value.
    pub fn dict(self, entries: &[(Value<'m>, Value<'m>)]) -> Result<Dict<'m>> {
        let dict = self.dict_with_capacity(entries.len())?;
        for &(key, value) in entries {
            dict.put(self, key, value)?;
        }
        Ok(dict)
    }

    /// An empty dict that can take `capacity` entries with no further allocation.
    #[inline]
    pub fn dict_with_capacity(self, capacity: usize) -> Result<Dict<'m>> {
        let (slots, first) = match capacity {
            ..=SMALL => (1 + 2 * capacity, Word::index(0)),
            _ => (1, Table::buffer(self, capacity, iter::empty(), 0)?.into()),
        };
        self.container(Shape::Dict, slots, [first]).map(Dict::new)
    }
}

impl<'m> Dict<'m> {
    #[inline]
    fn table(self) -> Table {
        Table(Storage::of(self.object()))
    }

    /// The number of entries.
    #[inline]
    pub fn len(self) -> usize {
        self.table().len()
    }

    /// Whether there are no entries.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The value for `key`.
    #[inline]
    pub fn get<C: Collector>(
        self,
        m: Scope<'m, C>,
        key: impl Into<Value<'m>>,
    ) -> Option<Value<'m>> {
        let (table, key) = (self.table(), key.into());
        // Records often share their keys, and then this finds one without reading any.
        let mut few = 0..table.0.used.min(SMALL);
        match few.find(|&position| table.key(position) == key.word) {
            Some(position) => Some(m.load(table.value(position))),
            None => self.lookup(m, ValueKey::new(key).ok()?),
        }
    }

    /// The value for a string key, which need not be in the heap.
    #[inline]
    pub fn get_str<C: Collector>(self, m: Scope<'m, C>, key: &str) -> Option<Value<'m>> {
        self.lookup(m, key)
    }

    /// The value for each of `keys`. In a dict too large for the cache, this is several times
    /// quicker than [`get_str`](Self::get_str) for each.
    pub fn get_strs<C: Collector>(self, m: Scope<'m, C>, keys: &[&str]) -> Vec<Option<Value<'m>>> {
        let table = self.table();
        let Some(index) = table.index() else {
            return keys.iter().map(|key| self.get_str(m, key)).collect();
        };
        let (mut values, mut hashes) = (Vec::with_capacity(keys.len()), Vec::new());
        for keys in keys.chunks(ABREAST) {
            hashes.clear();
            hashes.extend(keys.iter().map(|&key| hash_of(m, key)));
            table.fetch(index, &hashes);
            values.extend(iter::zip(keys, &hashes).map(|(&key, &hash)| {
                Some(m.load(table.value(table.find_hashed(index, key, hash).0?)))
            }));
        }
        values
    }

    #[inline]
    fn lookup<C: Collector>(self, m: Scope<'m, C>, key: impl Key) -> Option<Value<'m>> {
        let table = self.table();
        Some(m.load(table.value(table.find(m, key).0?)))
    }

    /// The keys and values, in insertion order. If entries are removed while this runs, it may
    /// miss some of the others.
    #[inline]
    pub fn iter<C: Collector>(
        self,
        m: Scope<'m, C>,
    ) -> impl Iterator<Item = (Value<'m>, Value<'m>)> {
        let entries = (0..).map_while(move |position| {
            let table = self.table();
            (position < table.0.used).then(|| (table.key(position), table.value(position)))
        });
        entries.filter(|&(key, _)| key != Word::VACANT).map(move |(k, v)| (m.load(k), m.load(v)))
    }

    /// Sets the value for `key`, and returns the one that it had.
    #[inline]
    pub fn insert<C: Collector>(
        self,
        m: Scope<'m, C>,
        key: impl Into<Value<'m>>,
        value: impl Into<Value<'m>>,
    ) -> Result<Option<Value<'m>>> {
        self.put(m, key.into(), value.into())
    }

    fn put<C: Collector>(
        self,
        m: Scope<'m, C>,
        key: Value<'m>,
        value: Value<'m>,
    ) -> Result<Option<Value<'m>>> {
        let checked = ValueKey::new(key)?;
        let mut table = self.table();
        let (found, hash) = table.find(m, checked);
        if let Some(position) = found {
            let old = m.load(table.value(position));
            m.store(table.0.object, 2 + 2 * position, value.word);
            return Ok(Some(old));
        }
        if table.0.used == table.capacity() {
            table = self.grow(m)?;
        }
        let position = table.0.used;
        table.set(m, position, key.word, value.word);
        table.0.set_used(position + 1);
        if let Some(index) = table.index() {
            index.insert(hash.unwrap_or_else(|| hash_of(m, checked)), position);
        }
        Ok(None)
    }

    /// Moves the entries to a buffer with room for twice as many, and drops the vacant ones.
    #[inline(never)]
    fn grow<C: Collector>(self, m: Scope<'m, C>) -> Result<Table> {
        let old = self.table();
        let kept = (0..old.0.used).filter(|&position| old.key(position) != Word::VACANT);
        let contents = kept.clone().flat_map(|position| [old.key(position), old.value(position)]);
        let buffer = Table::buffer(m, (2 * old.len()).max(4), contents, old.len())?;

        match (Table(Storage::of(buffer)).index(), old.index()) {
            (None, _) => {}
            (Some(index), None) => {
                kept.for_each(|at| index.insert(hash_of(m, ValueKey::stored(old.key(at))), at));
            }
            (Some(index), Some(old_index)) => {
                let mut moved_to = vec![0; old.0.used];
                kept.enumerate().for_each(|(to, from)| moved_to[from] = to as u32);
                old_index
                    .entries()
                    .for_each(|(hash, at)| index.insert(hash, moved_to[at] as usize));
            }
        }
        Ok(Table(Storage::replace(m, self.object(), buffer)))
    }

    /// Removes the entry for `key`, and returns its value.
    pub fn remove<C: Collector>(
        self,
        m: Scope<'m, C>,
        key: impl Into<Value<'m>>,
    ) -> Option<Value<'m>> {
        let key = ValueKey::new(key.into()).ok()?;
        let table = self.table();
        let (position, hash) = table.find(m, key);
        let position = position?;
        let value = m.load(table.value(position));
        if let Some((index, hash)) = table.index().zip(hash) {
            index.remove(hash, position);
            table.set(m, position, Word::VACANT, Word::NULL);
            m.store(table.0.object, table.trailer(), Word::index(table.removed() + 1));
        } else {
            let last = table.0.used - 1;
            (position..last)
                .for_each(|to| table.set(m, to, table.key(to + 1), table.value(to + 1)));
            table.set(m, last, Word::NULL, Word::NULL);
            table.0.set_used(last);
        }
        Some(value)
    }
}

fn hash_of<C: Collector>(m: Scope<'_, C>, key: impl Key) -> u32 {
    m.with(|state| key.hash(&state.hasher))
}

/// A dict's storage.
#[derive(Clone, Copy)]
struct Table(Storage);

impl Table {
    /// A buffer for `capacity` entries, of which `contents` gives `used`. Its index is empty.
    fn buffer<C: Collector>(
        m: Scope<'_, C>,
        capacity: usize,
        contents: impl Iterator<Item = Word>,
        used: usize,
    ) -> Result<Object> {
        if capacity > Index::MAX_ENTRIES {
            return Err(Error::OutOfMemory { size: capacity.saturating_mul(2 * WORD) });
        }
        let words = iter::once(Word::index(used)).chain(contents);
        if capacity <= SMALL {
            return m.container(Shape::Buffer, 1 + 2 * capacity, words);
        }
        let buffer = m.container(Shape::Buffer, 3 + 2 * capacity, words)?;
        m.store(buffer, 1 + 2 * capacity, Word::index(0));
        m.store(buffer, 2 + 2 * capacity, Index::new(m, capacity)?.0.into());
        Ok(buffer)
    }

    #[inline]
    fn is_large(self) -> bool {
        self.0.object.slot_count() > 1 + 2 * SMALL
    }

    #[inline]
    fn capacity(self) -> usize {
        self.0.object.slot_count() / 2 - usize::from(self.is_large())
    }

    /// The first slot after a large table's entries.
    #[inline]
    fn trailer(self) -> usize {
        self.0.object.slot_count() - 2
    }

    #[inline]
    fn removed(self) -> usize {
        if self.is_large() { self.0.get(self.trailer()).as_index() } else { 0 }
    }

    #[inline]
    fn index(self) -> Option<Index> {
        self.is_large().then(|| Index(self.0.get(self.trailer() + 1).known_object()))
    }

    #[inline]
    fn len(self) -> usize {
        self.0.used - self.removed()
    }

    #[inline]
    fn key(self, position: usize) -> Word {
        self.0.get(1 + 2 * position)
    }

    #[inline]
    fn value(self, position: usize) -> Word {
        self.0.get(2 + 2 * position)
    }

    #[inline]
    fn set<C: Collector>(self, m: Scope<'_, C>, position: usize, key: Word, value: Word) {
        m.store(self.0.object, 1 + 2 * position, key);
        m.store(self.0.object, 2 + 2 * position, value);
    }

    /// The position of the entry for `key`, and the key's hash if that was needed.
    #[inline]
    fn find<C: Collector>(self, m: Scope<'_, C>, key: impl Key) -> (Option<usize>, Option<u32>) {
        match self.index() {
            None => ((0..self.0.used).find(|&position| key.matches(self.key(position))), None),
            Some(index) => self.find_hashed(index, key, hash_of(m, key)),
        }
    }

    /// Brings into the cache what the searches for `hashes` will read. A search waits for a bucket,
    /// an entry and a key in turn. Taking each step for all searches lets the waits overlap.
    fn fetch(self, index: Index, hashes: &[u32]) {
        hashes.iter().for_each(|&hash| _ = black_box(index.first_bucket(hash)));
        let likely = Vec::from_iter(hashes.iter().flat_map(|&hash| index.candidates(hash).next()));
        let entries = Vec::from_iter(likely.iter().map(|&at| [self.key(at), self.value(at)]));
        let objects = entries.as_flattened().iter().filter_map(|word| word.object());
        objects.for_each(Object::prefetch_around);
    }

    #[inline(never)]
    fn find_hashed(self, index: Index, key: impl Key, hash: u32) -> (Option<usize>, Option<u32>) {
        (index.candidates(hash).find(|&position| key.matches(self.key(position))), Some(hash))
    }
}
