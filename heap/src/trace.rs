//! The tracing loop. Each collector supplies what it means to keep an object.

use crate::object::{Object, Slots};
use crate::word::Word;

/// One pass over the object graph. It is never shown a permanent object.
pub(crate) trait Tracer {
    /// Keeps `object` alive and says where it now is. The first time, its slots become gray.
    fn keep(&mut self, object: Object) -> Object;

    /// Where `object` now is, if it was kept or is outside this collection.
    fn survivor(&self, object: Object) -> Option<Object>;

    /// Takes some slots that are yet to be scanned.
    fn next_gray(&mut self) -> Option<Slots>;

    fn keep_word(&mut self, word: Word) -> Word {
        word.mortal().map_or(word, |object| self.keep(object).into())
    }

    fn surviving_word(&self, word: Word) -> Option<Word> {
        word.mortal().map_or(Some(word), |object| self.survivor(object).map(Word::from))
    }

    /// Keeps what `slots` point to, and returns the bytes scanned.
    #[inline]
    fn scan(&mut self, slots: Slots) -> usize {
        let bytes = slots.bytes();
        for slot in slots {
            if let Some(object) = slot.get().mortal() {
                let kept = self.keep(object);
                // Writing the same address back would still copy a shared page.
                if kept != object {
                    slot.set(kept.into());
                }
            }
        }
        bytes
    }

    /// Scans until nothing is gray or `budget` bytes are spent, and returns the bytes scanned.
    fn advance(&mut self, budget: usize) -> usize {
        let mut scanned = 0;
        while scanned < budget
            && let Some(slots) = self.next_gray()
        {
            scanned += self.scan(slots);
        }
        scanned
    }

    /// Scans until nothing is gray.
    fn drain(&mut self) -> usize {
        self.advance(usize::MAX)
    }
}

/// The slots that are yet to be scanned, for tracers that do not copy in Cheney's order.
#[derive(Default)]
pub(crate) struct GrayStack(Vec<Slots>);

impl GrayStack {
    /// A long array is taken this many slots at a time. That bounds both an incremental step and
    /// the growth of the stack.
    const BATCH: usize = 128;

    #[inline]
    pub(crate) fn push(&mut self, object: Object) {
        let slots = object.slots();
        if slots.bytes() != 0 {
            self.0.push(slots);
        }
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Slots> {
        let slots = self.0.pop()?;
        if slots.len() <= Self::BATCH {
            return Some(slots);
        }
        self.0.push(slots.within(Self::BATCH..usize::MAX));
        Some(slots.within(0..Self::BATCH))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
