//! Tables over an address space, which take room only where they are used.

use rustc_hash::FxHashMap;

/// Neighbours share a leaf, so that the hash table of a large heap still fits the processor's cache.
const LEAF: u64 = 64;

/// A value for each page number.
#[derive(Default)]
pub(super) struct Sparse<T>(FxHashMap<u64, Box<[T; LEAF as usize]>>);

impl<T: Default> Sparse<T> {
    pub(super) fn get(&self, key: u64) -> Option<&T> {
        Some(&self.0.get(&(key / LEAF))?[(key % LEAF) as usize])
    }

    pub(super) fn entry(&mut self, key: u64) -> &mut T {
        let leaf = self.0.entry(key / LEAF);
        &mut leaf.or_insert_with(|| Box::new(std::array::from_fn(|_| T::default())))
            [(key % LEAF) as usize]
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (u64, &T)> {
        self.0.iter().flat_map(|(leaf, values)| (leaf * LEAF..).zip(values.iter()))
    }
}

/// A set of objects, as one bit for each 16 bytes. No object is smaller.
#[derive(Default)]
pub(super) struct Marks(Sparse<[u64; 4]>);

impl Marks {
    pub(super) fn contains(&self, address: u64) -> bool {
        let (key, word, bit) = Self::place(address);
        self.0.get(key).is_some_and(|words| words[word] & bit != 0)
    }

    /// Whether it is new to the set.
    pub(super) fn insert(&mut self, address: u64) -> bool {
        let (key, word, bit) = Self::place(address);
        let word = &mut self.0.entry(key)[word];
        std::mem::replace(word, *word | bit) & bit == 0
    }

    fn place(address: u64) -> (u64, usize, u64) {
        (address >> 12, (address >> 10 & 3) as usize, 1 << (address >> 4 & 63))
    }
}
