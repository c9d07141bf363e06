//! Card marking: a write to a large array remembers the slots near it, not the whole array.

#![allow(unsafe_code)]

use super::LARGE;
use crate::header::{Header, WORD};
use crate::object::Object;
use crate::trace::Tracer;

const SLOTS_PER_CARD: usize = 128;

/// The cards written since the last minor collection.
///
/// Each card has a bit, just after its array, that says whether it is on this list.
#[derive(Default)]
pub(crate) struct Cards(Vec<(Object, usize)>);

impl Cards {
    /// The bytes of card bits that follow an object with this header, outside a bump space.
    #[inline]
    pub(super) fn suffix(header: Header) -> usize {
        if Self::cover(header) { header.len().div_ceil(WORD * SLOTS_PER_CARD * 8) } else { 0 }
    }

    /// Whether an object with this header has cards.
    #[inline]
    pub(crate) fn cover(header: Header) -> bool {
        header.size() > LARGE && header.is_container()
    }

    /// Notes a write to slot `index` of `array`, which must be in a mark-and-sweep space.
    #[inline]
    pub(crate) fn mark(&mut self, array: Object, index: usize) {
        let card = index / SLOTS_PER_CARD;
        if !replace_bit(array, card, true) {
            self.0.push((array, card));
        }
    }

    /// Scans and clears the marked cards. Returns the bytes scanned.
    pub(crate) fn scan(&mut self, tracer: &mut impl Tracer) -> usize {
        let scan = |(array, card): (Object, usize)| {
            replace_bit(array, card, false);
            tracer.scan(array.slots().within(card * SLOTS_PER_CARD..(card + 1) * SLOTS_PER_CARD))
        };
        self.0.drain(..).map(scan).sum()
    }
}

#[inline]
fn replace_bit(array: Object, card: usize, set: bool) -> bool {
    let header = array.header();
    assert!(card / 8 < Cards::suffix(header));
    // SAFETY: the large-object space put `suffix` bytes after the array, and this is one of them.
    let byte = unsafe { &mut *((array.address() + header.size() + card / 8) as *mut u8) };
    let mask = 1 << (card % 8);
    let was_set = *byte & mask != 0;
    *byte = if set { *byte | mask } else { *byte & !mask };
    was_set
}
