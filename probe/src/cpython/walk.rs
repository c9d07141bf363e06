//! The breadth-first walk, which gives each object to the first owner that reaches it.

use std::collections::VecDeque;
use std::ops::Range;

use super::allocator::{self, SMALL};
use super::image::{Image, is_pointer};
use super::ledger::{Holding, Ledger};
use super::names::{Name, Names};
use super::objects::{LINKS, Object, Part, Types};
use super::piece::{Node, Piece};
use super::sparse::{Marks, Sparse};
use super::writes::Children;
use crate::proc::page_size;

/// A longer block is taken for plain data, unless it begins with a reference.
const LONGEST_STRUCTURE: u64 = 8 << 10;

/// The most objects that are sorted at once.
const BATCH: usize = 1 << 20;

/// What spares a child's walk the objects that it still has as its parent does.
#[derive(Clone, Copy)]
pub(super) struct Inherited<'a> {
    pub(super) reached: &'a Marks,
    pub(super) changed: &'a Marks,
    pub(super) own_pages: &'a Sparse<bool>,
}

pub(super) struct Walk<'a> {
    pub(super) image: &'a Image<'a>,
    pub(super) names: &'a mut Names,
    pub(super) ledger: Ledger,
    pub(super) reached: Marks,
    inherited: Option<Inherited<'a>>,
    children: Children<'a>,
    types: Types,
    objects: VecDeque<Node>,
    /// A word in a block may only look like a reference, so blocks wait until no object is left.
    blocks: VecDeque<Node>,
    /// The words and pages that may still be looked at. A sound heap never uses them up.
    budget: u64,
    page_shift: u32,
}

impl<'a> Walk<'a> {
    pub(super) fn new(
        image: &'a Image,
        names: &'a mut Names,
        ledger: Ledger,
        inherited: Option<Inherited<'a>>,
        children: Children<'a>,
    ) -> Self {
        Self {
            image,
            names,
            ledger,
            reached: Marks::default(),
            inherited,
            children,
            types: Types::default(),
            objects: VecDeque::new(),
            blocks: VecDeque::new(),
            budget: image.resident_bytes() / 4,
            page_shift: page_size().trailing_zeros(),
        }
    }

    pub(super) fn object(&mut self, address: u64) -> Option<Object> {
        self.types.object(self.image, self.names, address)
    }

    /// Whether `address` has no owner yet.
    pub(super) fn is_unclaimed(&self, address: u64) -> bool {
        !self.reached.contains(address) && !self.is_inherited(address)
    }

    pub(super) fn is_inherited(&self, address: u64) -> bool {
        self.inherited
            .is_some_and(|it| it.reached.contains(address) && !it.changed.contains(address))
    }

    /// Takes `amount` from the budget, and says whether there was that much.
    pub(super) fn spend(&mut self, amount: u64) -> bool {
        self.budget = self.budget.saturating_sub(amount);
        !self.is_exhausted()
    }

    pub(super) fn is_exhausted(&self) -> bool {
        self.budget == 0
    }

    /// Keeps the walk out of `address` until it is [resumed](Self::resume) there.
    pub(super) fn reserve(&mut self, address: u64, owner: Name) -> Option<Node> {
        (self.is_unclaimed(address) && self.reached.insert(address)).then_some(Node {
            address,
            owner,
            block_of: None,
        })
    }

    pub(super) fn resume(&mut self, node: Node) {
        self.reached.insert(node.address);
        if node.block_of.is_some() { &mut self.blocks } else { &mut self.objects }.push_back(node);
    }

    /// Gives `address` to `owner`, if there is an object there that has none.
    pub(super) fn claim(&mut self, address: u64, owner: Name) {
        if self.is_unclaimed(address)
            && let Some(object) = self.object(address)
        {
            self.reached.insert(address);
            let node = Node { address, owner, block_of: None };
            if object.is_leaf() { self.enter(object, node) } else { self.objects.push_back(node) }
        }
    }

    /// Claims the objects, and the blocks for an object of type `of`, that `range` points to.
    pub(super) fn claim_fields(&mut self, range: Range<u64>, owner: Name, of: Name) {
        self.each_pointer(range, 8, |walk, address| {
            walk.claim(address, owner);
            // The collector's links point to the block that an object is in, which is no buffer.
            if walk.is_unclaimed(address)
                && allocator::block_at(walk.image, address).is_some()
                && [LINKS, 2 * LINKS].iter().all(|it| walk.object(address + it).is_none())
            {
                walk.resume(Node { address, owner, block_of: Some(of) });
            }
        });
    }

    /// Walks on until all that the claimed objects reach has an owner.
    pub(super) fn finish(&mut self) {
        let mut batch = Vec::new();
        loop {
            // The order among one owner's objects changes nothing, and that of their addresses is
            // kindest to the processor's cache.
            let owner = self.objects.front().map(|it| it.owner);
            let alike = self.objects.iter().take(BATCH).take_while(|it| Some(it.owner) == owner);
            let count = alike.count();
            batch.extend(self.objects.drain(..count));
            if count == 0 {
                let Some(block) = self.blocks.pop_front() else { return };
                batch.push(block);
            }
            batch.sort_unstable_by_key(|it| it.address);
            for node in batch.drain(..) {
                if let Some(of) = node.block_of {
                    self.enter_block(node, of);
                } else if let Some(object) = self.object(node.address) {
                    self.claim(object.type_address, node.owner);
                    self.enter(object, node);
                }
            }
        }
    }

    fn enter(&mut self, object: Object, holder: Node) {
        let (owner, of) = (holder.owner, object.of.name);
        if object.is_mortal {
            self.ledger.entry(object.address >> self.page_shift).has_count = true;
        }
        object.parts(self.image, |part| match part {
            Part::Body { range, caches } => {
                self.record(&Piece { range, holder, header: Some(object.address), caches }, of);
            }
            Part::Buffer { range, caches } => {
                self.record(&Piece { range, holder, header: None, caches }, of);
            }
            Part::References { range, step } => {
                self.each_pointer(range, step, |walk, address| walk.claim(address, owner));
            }
            Part::Fields(range) => self.claim_fields(range, owner, of),
        });
    }

    fn enter_block(&mut self, holder: Node, of: Name) {
        let Some(range) = allocator::block_at(self.image, holder.address) else { return };
        let fields = holder.address..range.end;
        self.record(&Piece { range, holder, header: None, caches: 0..0 }, of);
        if fields.end - fields.start <= LONGEST_STRUCTURE
            || self.object(self.image.word(holder.address)).is_some()
        {
            self.claim_fields(fields, holder.owner, of);
        }
    }

    fn each_pointer(
        &mut self,
        range: Range<u64>,
        step: u64,
        mut visit: impl FnMut(&mut Self, u64),
    ) {
        let first = range.start;
        self.each_page(range, |walk, page, part| {
            // A page that is still shared holds what the parent's walk has followed already.
            if walk.inherited.is_some_and(|it| it.own_pages.get(page) != Some(&true))
                && part.end - part.start == 1 << walk.page_shift
            {
                return;
            }
            let start = first + (part.start - first).next_multiple_of(step);
            for slot in (start..part.end).step_by(step as usize) {
                let word = walk.image.word(slot);
                if walk.spend(1) && is_pointer(word) {
                    visit(walk, word);
                }
            }
        });
    }

    fn record(&mut self, piece: &Piece, of: Name) {
        let is_small = piece.range.end - piece.range.start <= SMALL;
        self.each_page(piece.range.clone(), |walk, page, part| {
            let bytes = (part.end - part.start) as u32;
            let holding = Holding { owner: piece.holder.owner, of, bytes };
            let contents = walk.ledger.entry(page);
            contents.add(holding);
            contents.has_small |= is_small;
            walk.children.compare(page, piece, holding);
        });
    }

    /// Visits the part of `range` on each page. A long range may be far larger than what is
    /// resident of it, so the rest is passed over.
    fn each_page(&mut self, range: Range<u64>, mut visit: impl FnMut(&mut Self, u64, Range<u64>)) {
        let (image, shift) = (self.image, self.page_shift);
        let mut visit_all = |run: Range<u64>| {
            let pages = run.start >> shift..=(run.end - 1) >> shift;
            pages.into_iter().all(|page| {
                let part = run.start.max(page << shift)..run.end.min((page + 1) << shift);
                self.spend(1).then(|| visit(self, page, part)).is_some()
            })
        };
        match range.end.saturating_sub(range.start) {
            0 => {}
            1..=4096 => drop(visit_all(range)),
            _ => drop(image.resident_in(range).all(visit_all)),
        }
    }
}
