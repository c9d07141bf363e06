//! Sliding compaction with no forwarding pointers.
//!
//! Marking sets one bit for each live word. An object's new offset is then the number of bits
//! before its own: a running total for each 64 bits, plus a population count. The two tables take
//! a thirty-second of the space, and only while a collection runs.

#![allow(unsafe_code)]

use std::ops::Range;
use std::ptr;

use super::mapping::discard;
use super::{Bump, MIB, Space, exhausted};
use crate::header::WORD;
use crate::object::{Object, Slots};
use crate::trace::{GrayStack, Tracer};

const BITS: usize = u64::BITS as usize;

/// A tracer that marks the objects of one [`Bump`], and writes to none of them.
pub(crate) struct Compaction {
    /// Each run of objects, with the index of its first word's bit.
    runs: Vec<(Range<usize>, usize)>,
    live: Vec<u64>,
    live_size: usize,
    gray: GrayStack,
}

impl Compaction {
    pub(crate) fn new(space: &Bump) -> Self {
        let mut bits = 0;
        let mut runs = Vec::new();
        for run in space.runs() {
            let words = run.len() / WORD;
            runs.push((run, bits));
            bits += words;
        }
        Self { runs, live: vec![0; bits / BITS + 1], live_size: 0, gray: GrayStack::default() }
    }

    /// The bytes marked.
    pub(crate) fn live_size(&self) -> usize {
        self.live_size
    }

    /// Decides where each marked object will go: down within `space`, if that is one chunk of at
    /// least `capacity` bytes, and otherwise to a new chunk with room to spare.
    pub(crate) fn plan(self, space: &Bump, capacity: usize) -> Slide {
        let mut total = 0;
        let totals = self.live.iter().map(|bits| {
            total += bits.count_ones() as usize;
            total - bits.count_ones() as usize
        });
        let before = totals.collect();
        if let Some(chunk) = space.sole_chunk().filter(|chunk| chunk.len() >= capacity) {
            return Slide { marks: self, before, base: chunk.start, larger: None };
        }
        let mut larger = Bump::default();
        (larger.reserve(capacity * 2).or_else(|| larger.reserve(self.live_size)))
            .unwrap_or_else(|| exhausted(self.live_size));
        Slide { marks: self, before, base: larger.cursor(), larger: Some(larger) }
    }

    #[inline]
    fn bit(&self, object: Object) -> usize {
        let address = object.address();
        let (run, first) = (self.runs.iter().find(|(run, _)| run.contains(&address)))
            .expect("every mortal object is in the space");
        first + (address - run.start) / WORD
    }

    #[inline]
    fn is_live(&self, bit: usize) -> bool {
        self.live[bit / BITS] >> (bit % BITS) & 1 == 1
    }

    /// The first live word in `bits`.
    #[inline]
    fn first_live(&self, mut bits: Range<usize>) -> Option<usize> {
        while !bits.is_empty() {
            match self.live[bits.start / BITS] >> (bits.start % BITS) {
                0 => bits.start += BITS - bits.start % BITS,
                rest => {
                    let bit = bits.start + rest.trailing_zeros() as usize;
                    return (bit < bits.end).then_some(bit);
                }
            }
        }
        None
    }
}

impl Tracer for Compaction {
    #[inline]
    fn keep(&mut self, object: Object) -> Object {
        let mut bit = self.bit(object);
        if !self.is_live(bit) {
            let size = object.header().size();
            let end = bit + size / WORD;
            while bit < end {
                let count = (end - bit).min(BITS - bit % BITS);
                self.live[bit / BITS] |= u64::MAX >> (BITS - count) << (bit % BITS);
                bit += count;
            }
            self.live_size += size;
            self.gray.push(object);
        }
        object
    }

    fn survivor(&self, object: Object) -> Option<Object> {
        self.is_live(self.bit(object)).then_some(object)
    }

    #[inline]
    fn next_gray(&mut self) -> Option<Slots> {
        self.gray.pop()
    }
}

/// A tracer that only tells where marked objects will be once [`Slide::run`] has moved them.
pub(crate) struct Slide {
    marks: Compaction,
    /// The live words before each element of the bitmap.
    before: Vec<usize>,
    base: usize,
    larger: Option<Bump>,
}

impl Slide {
    /// Moves the marked objects of `space` and corrects their slots, in one pass in address order.
    /// Pages past the first `resident` bytes go back to the kernel.
    pub(crate) fn run(mut self, space: &mut Bump, resident: usize, verify: bool) {
        let mut to = self.base;
        for (run, first) in self.marks.runs.clone() {
            let mut bits = first..first + run.len() / WORD;
            let mut returned = run.start;
            while let Some(bit) = self.marks.first_live(bits.clone()) {
                let from = run.start + (bit - first) * WORD;
                // SAFETY: a live word that follows a dead one, or a whole object, is a header.
                let object = unsafe { Object::at(from) };
                let size = object.header().size();
                self.scan(object.slots());
                // A large object goes in pieces, so that it is never resident twice.
                for done in (0..size).step_by(MIB).take_while(|_| from != to) {
                    let len = MIB.min(size - done);
                    // SAFETY: the destination is lower in this chunk, where everything has moved
                    // already, or in the larger one, which has room for all that is live.
                    unsafe { ptr::copy((from + done) as *const u8, (to + done) as *mut u8, len) };
                    let moved = (from + done + len) & !(MIB - 1);
                    if self.larger.is_some() && moved > returned {
                        // SAFETY: everything live in this run before `moved` has been copied out.
                        unsafe { discard(returned..moved) };
                        returned = moved;
                    }
                }
                to += size;
                bits.start = bit + size / WORD;
            }
        }
        if let Some(larger) = self.larger {
            *space = larger;
        }
        space.rewind(self.marks.live_size, resident, verify);
        debug_assert_eq!(space.size(), to - self.base);
    }

    #[inline]
    fn destination(&self, object: Object) -> Object {
        let bit = self.marks.bit(object);
        let below = self.marks.live[bit / BITS] & !(u64::MAX << (bit % BITS));
        let words = self.before[bit / BITS] + below.count_ones() as usize;
        // SAFETY: `run` puts the object there before anything follows the pointer.
        unsafe { Object::at(self.base + words * WORD) }
    }
}

impl Tracer for Slide {
    #[inline]
    fn keep(&mut self, object: Object) -> Object {
        self.destination(object)
    }

    fn survivor(&self, object: Object) -> Option<Object> {
        self.marks.survivor(object).map(|object| self.destination(object))
    }

    fn next_gray(&mut self) -> Option<Slots> {
        None
    }
}
