//! Objects and their slots: how the rest of the crate reads and writes heap memory.
//!
//! # The liveness invariant
//!
//! An [`Object`], and a [`Slot`] of one, is used only while its space keeps it at that address.
//! Every access here rests on that, and two parties uphold it:
//!
//! - A program sees objects only as values branded with a scope, and nothing is freed or moved
//!   until the scope has ended.
//! - A collector, which runs between scopes, updates or removes every stored pointer to what it
//!   moves or frees. The verifier checks exactly this.
//!
//! The heap is neither `Send` nor `Sync`, so no access races with another.

#![allow(unsafe_code)]

use std::num::NonZeroUsize;
use std::ops::Range;
use std::{ptr, slice};

use crate::header::{Flags, Header, Shape, WORD};
use crate::word::Word;

/// The address of a header, which the payload follows.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub(crate) struct Object(NonZeroUsize);

impl Object {
    /// # Safety
    /// `address` must be that of an object's header.
    #[inline]
    pub(crate) unsafe fn at(address: usize) -> Self {
        // SAFETY: nothing is mapped at zero.
        Self(unsafe { NonZeroUsize::new_unchecked(address) })
    }

    /// Starts an object. Its payload must be filled before anything else sees it.
    ///
    /// # Safety
    /// `header.size()` bytes at the aligned `address` must be mapped, and used by nothing else.
    #[inline]
    pub(crate) unsafe fn create(address: usize, header: Header) -> Self {
        // SAFETY: the caller gives us the memory, and the next line makes it an object.
        let object = unsafe { Self::at(address) };
        object.set_header(header);
        object
    }

    #[inline]
    pub(crate) fn address(self) -> usize {
        self.0.get()
    }

    /// The word that points here.
    pub(crate) fn word(self) -> Word {
        let word = Word::from(self);
        if self.header().has(Flags::PERMANENT) { word.frozen() } else { word }
    }

    #[inline]
    pub(crate) fn header(self) -> Header {
        // SAFETY: the liveness invariant.
        unsafe { *(self.address() as *const Header) }
    }

    #[inline]
    pub(crate) fn set_header(self, header: Header) {
        // SAFETY: the liveness invariant.
        unsafe { *(self.address() as *mut Header) = header }
    }

    #[inline]
    pub(crate) fn flag(self, flags: Flags) {
        self.set_header(self.header().with(flags));
    }

    #[inline]
    pub(crate) fn unflag(self, flags: Flags) {
        self.set_header(self.header().without(flags));
    }

    /// Starts to bring the header into the cache.
    #[inline]
    pub(crate) fn prefetch(self) {
        prefetch(self.address());
    }

    /// The same for the words on either side of it: a count, and the first slots.
    #[inline]
    pub(crate) fn prefetch_around(self) {
        prefetch(self.address() - WORD);
        prefetch(self.address() + 3 * WORD);
    }

    /// The header, or else where the collection under way has moved the object.
    #[inline]
    pub(crate) fn header_or_copy(self) -> Result<Header, Object> {
        // SAFETY: the liveness invariant, which covers the original until the collection ends.
        let bits = unsafe { *(self.address() as *const usize) };
        // SAFETY: `move_to` alone replaces a live object's header, and it does so with an object.
        Header::decode(bits).ok_or_else(|| unsafe { Self::at(bits) })
    }

    /// Copies the payload to a new object of the same size, and leaves its address behind.
    #[inline]
    pub(crate) fn move_to(self, copy: Object) {
        let words = copy.header().size() / WORD;
        debug_assert_eq!(words * WORD, self.header().size());
        let (from, to) = (self.address() as *mut usize, copy.address() as *mut usize);
        // SAFETY: both objects are live, distinct, and `words` long.
        unsafe {
            // Most objects are a few words, for which two overlapping moves beat a call.
            if (3..=5).contains(&words) {
                ptr::copy_nonoverlapping(from.add(1), to.add(1), 2);
                ptr::copy_nonoverlapping(from.add(words - 2), to.add(words - 2), 2);
            } else {
                ptr::copy_nonoverlapping(from.add(1), to.add(1), words - 1);
            }
            *from = copy.address();
        }
    }

    /// Every slot. A leaf has none.
    #[inline]
    pub(crate) fn slots(self) -> Slots {
        let header = self.header();
        let start = self.address() + WORD;
        Slots { start, end: start + if header.is_container() { header.len() } else { 0 } }
    }

    /// The number of slots in a container.
    #[inline]
    pub(crate) fn slot_count(self) -> usize {
        debug_assert!(self.header().is_container());
        self.header().len() / WORD
    }

    /// One slot of a container.
    #[inline]
    pub(crate) fn slot(self, index: usize) -> Slot {
        assert!(index < self.slot_count());
        Slot(self.address() + WORD + index * WORD)
    }

    /// The payload of a leaf.
    ///
    /// # Safety
    /// The object must stay in place, and unchanged, for `'a`.
    #[inline]
    pub(crate) unsafe fn bytes<'a>(self) -> &'a [u8] {
        // SAFETY: the payload was filled at allocation, and the caller answers for `'a`.
        unsafe { slice::from_raw_parts((self.address() + WORD) as *const u8, self.header().len()) }
    }

    /// Fills a new container with `words` and then nulls, and shows each word to `retain`. A new
    /// object is young or remembered, so this needs no barrier. `header` is the one that it was
    /// allocated with: the compiler can often see its length, and unroll the loop.
    #[inline]
    pub(crate) fn initialize(
        self,
        header: Header,
        words: impl IntoIterator<Item = Word>,
        retain: impl Fn(Word),
    ) {
        debug_assert_eq!(header.len(), self.header().len());
        let mut words = words.into_iter();
        for index in 0..header.len() / WORD {
            let word = words.next().unwrap_or(Word::NULL);
            Slot(self.address() + WORD + index * WORD).set(word);
            retain(word);
        }
    }

    /// Fills a new leaf.
    #[inline]
    pub(crate) fn fill(self, bytes: &[u8]) {
        assert!(bytes.len() == self.header().len());
        let payload = (self.address() + WORD) as *mut u8;
        // SAFETY: the payload has that length, and nothing can have borrowed it yet.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), payload, bytes.len()) }
    }

    #[inline]
    fn raw_pointer(self, index: usize) -> *mut u64 {
        assert!(self.header().is(Shape::Raw) && index < self.header().len() / WORD);
        (self.address() + WORD + index * WORD) as *mut u64
    }

    /// One word of a [`Shape::Raw`] object.
    #[inline]
    pub(crate) fn raw(self, index: usize) -> u64 {
        // SAFETY: the liveness invariant, and the bounds were checked.
        unsafe { *self.raw_pointer(index) }
    }

    #[inline]
    pub(crate) fn set_raw(self, index: usize, bits: u64) {
        // SAFETY: as for `raw`. A raw payload is never borrowed.
        unsafe { *self.raw_pointer(index) = bits }
    }
}

impl Word {
    /// The object that this points to, permanent or not.
    #[inline]
    pub(crate) fn object(self) -> Option<Object> {
        // SAFETY: only `Word::pointer` makes a word that has an address.
        self.address().map(|address| unsafe { Object::at(address) })
    }

    /// [`Word::object`], for a word that is known to be a pointer.
    #[inline]
    pub(crate) fn known_object(self) -> Object {
        self.object().expect("the word is a pointer")
    }

    /// The object that this points to, unless it is permanent.
    #[inline]
    pub(crate) fn mortal(self) -> Option<Object> {
        // SAFETY: as for `object`.
        self.mortal_address().map(|address| unsafe { Object::at(address) })
    }
}

impl From<Object> for Word {
    /// The word for an object that is not permanent. [`Object::word`] serves for any.
    #[inline]
    fn from(object: Object) -> Self {
        // SAFETY: it is an object's address.
        unsafe { Self::pointer(object.address()) }
    }
}

/// Starts to bring `address` into the cache. Any address will do.
#[inline]
#[allow(unused_variables)]
pub fn prefetch(address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch cannot fault, and every x86-64 processor has the instruction.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address as *const i8);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as on x86-64.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, preserves_flags));
    }
}

/// The address of one word of a container's payload.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Slot(usize);

impl Slot {
    #[inline]
    pub(crate) fn get(self) -> Word {
        // SAFETY: the liveness invariant. A slot is made only within a container's bounds.
        unsafe { *(self.0 as *const Word) }
    }

    /// Writes with no count and no barrier.
    #[inline]
    pub(crate) fn set(self, word: Word) {
        // SAFETY: as for `get`. Slots are never borrowed.
        unsafe { *(self.0 as *mut Word) = word }
    }
}

/// A run of slots within one container.
#[derive(Clone)]
pub(crate) struct Slots {
    start: usize,
    end: usize,
}

impl Slots {
    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        self.end - self.start
    }

    /// Those of the slots whose positions are in `range`.
    #[inline]
    pub(crate) fn within(&self, range: Range<usize>) -> Self {
        let end = range.end.min(self.len());
        Self { start: self.start + range.start.min(end) * WORD, end: self.start + end * WORD }
    }
}

impl Iterator for Slots {
    type Item = Slot;

    #[inline]
    fn next(&mut self) -> Option<Slot> {
        (self.start < self.end).then(|| {
            self.start += WORD;
            Slot(self.start - WORD)
        })
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.bytes() / WORD, Some(self.bytes() / WORD))
    }
}

impl DoubleEndedIterator for Slots {
    #[inline]
    fn next_back(&mut self) -> Option<Slot> {
        (self.start < self.end).then(|| {
            self.end -= WORD;
            Slot(self.end)
        })
    }
}

impl ExactSizeIterator for Slots {}
