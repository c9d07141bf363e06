//! What a child wrote in the pages that it copied.
//!
//! The census says which words differ from the parent's. The walk of the parent then says what each
//! of those words is: a count, a link of the collector's, or data. The rest lie between objects.

use std::ops::Range;

use super::ledger::{Holding, Ledger};
use super::objects::LINKS;
use super::piece::{Node, Piece};
use super::sparse::{Marks, Sparse};
use crate::proc::{page_size, push_page};

/// The anonymous pages that one process alone maps.
#[derive(Default)]
pub(crate) struct OwnPages {
    pub(super) copies: Vec<Copy>,
    pub(super) new: Vec<Range<u64>>,
}

/// A page at an address where the parent has one too.
pub(super) struct Copy {
    pub(super) address: u64,
    /// A bit for each word that differs and is in no object met so far. An identical page has none.
    unexplained: Box<[u64]>,
    /// Whether an object's data changed.
    pub(super) is_rewritten: bool,
    /// Whether the interpreter specialised code or stored a hash.
    pub(super) is_warmed: bool,
}

impl OwnPages {
    pub(crate) fn add_new(&mut self, address: u64) {
        push_page(&mut self.new, address);
    }

    pub(crate) fn add_copy(&mut self, address: u64, copy: &[u8], original: &[u8]) {
        let differing = |(one, other): (&[u8], &[u8])| {
            let words = one.as_chunks::<8>().0.iter().zip(other.as_chunks().0);
            words.rev().fold(0, |bits, (one, other)| bits << 1 | u64::from(one != other))
        };
        let unexplained = match copy == original {
            true => Box::default(),
            false => copy.chunks(512).zip(original.chunks(512)).map(differing).collect(),
        };
        self.copies.push(Copy { address, unexplained, is_rewritten: false, is_warmed: false });
    }

    /// Makes a table that says whether a page number is among them.
    pub(super) fn index(&self) -> Sparse<bool> {
        let mut index = Sparse::default();
        let new = self.new.iter().flat_map(|run| run.clone().step_by(page_size() as usize));
        for address in new.chain(self.copies.iter().map(|it| it.address)) {
            *index.entry(address / page_size()) = true;
        }
        index
    }
}

impl Copy {
    pub(super) fn is_identical(&self) -> bool {
        self.unexplained.is_empty()
    }

    /// Whether a word changed that is in none of the parent's objects.
    pub(super) fn has_filled_holes(&self) -> bool {
        self.unexplained.iter().any(|&bits| bits != 0)
    }

    /// Takes the words of `range` that differ, and visits the address of each.
    fn explain(&mut self, range: Range<u64>, mut visit: impl FnMut(u64)) {
        let first = range.start.saturating_sub(self.address) / 8;
        let end = (range.end - self.address).min(page_size()).div_ceil(8);
        for group in first / 64..end.div_ceil(64) {
            let from = u64::MAX << first.saturating_sub(group * 64);
            let until = u64::MAX >> (group * 64 + 64).saturating_sub(end);
            let mut bits = self.unexplained[group as usize] & from & until;
            self.unexplained[group as usize] &= !bits;
            while bits != 0 {
                visit(self.address + (group * 64 + u64::from(bits.trailing_zeros())) * 8);
                bits &= bits - 1;
            }
        }
    }
}

/// One process's own pages, and what the walk of its parent has learnt about them.
#[derive(Default)]
pub(super) struct Writes {
    pub(super) pages: OwnPages,
    /// What is on those pages: the parent's objects that were written to, and then its own.
    pub(super) ledger: Ledger,
    /// The parent's objects that may now refer to something else, or be something else.
    pub(super) changed: Marks,
    /// Those that still have their type, in the order in which the parent's walk reached them.
    pub(super) holders: Vec<Node>,
}

/// The children of the process that is being walked.
pub(super) struct Children<'w> {
    all: &'w mut [Writes],
    /// For each page number, the children in which it differs, and its index among their copies.
    differing: Sparse<Vec<(u32, u32)>>,
}

impl<'w> Children<'w> {
    pub(super) fn new(all: &'w mut [Writes]) -> Self {
        let mut differing = Sparse::<Vec<_>>::default();
        for (child, writes) in (0..).zip(&*all) {
            for (index, copy) in (0..).zip(&writes.pages.copies).filter(|it| !it.1.is_identical()) {
                differing.entry(copy.address / page_size()).push((child, index));
            }
        }
        Self { all, differing }
    }

    /// Notes what each child has written to the part of `piece` that is on `page`.
    pub(super) fn compare(&mut self, page: u64, piece: &Piece, holding: Holding) {
        for &(child, index) in self.differing.get(page).into_iter().flatten() {
            let writes = &mut self.all[child as usize];
            let copy = &mut writes.pages.copies[index as usize];
            let [mut counted, mut retyped, mut warmed, mut rewritten] = [false; 4];
            copy.explain(piece.range.clone(), |word| match piece.header {
                Some(header) if (header - LINKS..=header).contains(&word) => counted = true,
                Some(header) if word == header + 8 => retyped = true,
                _ if piece.caches.contains(&word) => warmed = true,
                _ => rewritten = true,
            });
            copy.is_rewritten |= rewritten || retyped;
            copy.is_warmed |= warmed;
            if retyped || rewritten || warmed {
                if writes.changed.insert(piece.holder.address) && !retyped {
                    writes.holders.push(piece.holder);
                }
            } else if counted {
                writes.ledger.entry(page).add(holding);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_changed_word_is_explained_once_by_the_range_that_holds_it() {
        let (size, start) = (page_size(), 8 * page_size());
        let original = vec![0; size as usize];
        let mut changed = original.clone();
        let offsets = [0, 504, 512, 1027, size - 8];
        offsets.iter().for_each(|&offset| changed[offset as usize] = 1);
        let mut pages = OwnPages::default();
        pages.add_copy(start, &changed, &original);
        let copy = &mut pages.copies[0];
        let mut explain = |range| {
            let mut found = Vec::new();
            copy.explain(range, |word| found.push(word - start));
            found
        };
        assert_eq!(explain(start + 8..start + 504), [0; 0]);
        assert_eq!(explain(start + 504..start + 1025), [504, 512, 1024]);
        assert_eq!(explain(start - size..start + 2 * size), [0, size - 8]);
        assert!(!copy.has_filled_holes() && !copy.is_identical());
    }
}
