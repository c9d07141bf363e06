//! The breadth-first walk, which gives each object to the first owner that reaches it.

use std::collections::VecDeque;
use std::ops::Range;

use super::allocator::{self, SMALL};
use super::image::{Image, is_pointer};
use super::ledger::{Holding, Ledger};
use super::names::{Name, Names};
use super::objects::{HEADER, LINKS, Object, Part, Shape, Types};
use super::piece::{Node, Piece};
use super::sparse::{Marks, Sparse};
use super::writes::Children;
use crate::proc::page_size;

/// A longer block is taken for plain data, unless it has a reference in its first bytes, as an
/// array of objects or of records does.
const LONGEST_STRUCTURE: u64 = 8 << 10;
const FIRST_ROW: u64 = 128;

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
    /// Each with the type of the object that holds it.
    blocks: VecDeque<(Node, Name)>,
    /// The interpreter lists every interned string, but it is others that keep them alive.
    interned: Vec<Node>,
    /// Where the buffers begin that objects are known to hold, such as the items of lists.
    buffers: Marks,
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
            interned: Vec::new(),
            buffers: Marks::default(),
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
        match node.block_of {
            Some(of) => self.blocks.push_back((node, of)),
            None => self.objects.push_back(node),
        }
    }

    /// Gives `address` to `owner`, if there is an object there that has none.
    pub(super) fn claim(&mut self, address: u64, owner: Name) {
        if self.is_unclaimed(address)
            && let Some(object) = self.object(address)
        {
            let node = Node { address, owner, block_of: None };
            if owner == Name::INTERPRETER && object.of.shape == Shape::Str && object.is_leaf() {
                return self.interned.push(node);
            }
            self.reached.insert(address);
            if object.is_leaf() { self.enter(object, node) } else { self.objects.push_back(node) }
        }
    }

    /// Claims the objects, and the blocks for an object of type `of`, that `range` points to.
    pub(super) fn claim_fields(&mut self, range: Range<u64>, owner: Name, of: Name) {
        self.each_pointer(range, 8, |walk, address| {
            walk.claim(address, owner);
            if walk.is_unclaimed(address) && walk.is_block(address) {
                walk.resume(Node { address, owner, block_of: Some(of) });
            }
        });
    }

    /// Whether an allocator has handed out `address`, for something other than an object.
    fn is_block(&mut self, address: u64) -> bool {
        let Some(block) = allocator::block_at(self.image, address) else { return false };
        // The collector's links point to the block that an object is in, before its header.
        let headers = [address + LINKS, address + 2 * LINKS];
        !allocator::is_on_free_list(self.image, address)
            && headers.iter().all(|it| !block.contains(it) || self.object(*it).is_none())
    }

    /// Walks on until all that the claimed objects reach has an owner, but for what lies behind blocks.
    pub(super) fn follow_objects(&mut self) {
        let mut batch = Vec::new();
        while let Some(&Node { owner, .. }) = self.objects.front() {
            // The order among one owner's objects changes nothing, and that of their addresses is
            // kindest to the processor's cache.
            let count = self.objects.iter().take(BATCH).take_while(|it| it.owner == owner).count();
            batch.extend(self.objects.drain(..count));
            batch.sort_unstable_by_key(|it| it.address);
            for node in batch.drain(..) {
                if let Some(object) = self.object(node.address) {
                    self.claim(object.type_address, node.owner);
                    self.enter(object, node);
                }
            }
        }
    }

    /// Call last. A word in a block may only look like a reference, as in a buffer that has not been
    /// filled yet, so a block gets only what no root reaches through objects.
    pub(super) fn finish(&mut self) {
        while let Some((block, of)) = self.blocks.pop_front() {
            self.enter_block(block, of);
            self.follow_objects();
        }
        for node in std::mem::take(&mut self.interned) {
            if self.reached.insert(node.address)
                && let Some(string) = self.object(node.address)
            {
                self.enter(string, node);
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
                if range.end - range.start > SMALL {
                    self.buffers.insert(range.start);
                }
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
        if fields.end - fields.start > SMALL && self.is_taken(fields.clone()) {
            return;
        }
        self.record(&Piece { range, holder, header: None, caches: 0..0 }, of);
        let mut first_row = (holder.address..holder.address + FIRST_ROW).step_by(8);
        if fields.end - fields.start <= LONGEST_STRUCTURE
            || first_row.any(|it| self.object(self.image.word(it)).is_some())
        {
            self.claim_fields(fields, holder.owner, of);
        }
    }

    /// Whether what looks like a block is an object's buffer, or has objects in it. A stale pointer
    /// leads to the first. A pointer into the middle of something, after a word that looks like a
    /// size, leads to the second. Either may be megabytes long.
    fn is_taken(&mut self, block: Range<u64>) -> bool {
        let mut is_found = self.buffers.contains(block.start);
        self.each_page(block, |walk, page, part| {
            if !is_found && walk.ledger.get(page).is_some_and(|it| !it.holdings.is_empty()) {
                let mut places = part.step_by(HEADER as usize);
                is_found = places.any(|it| walk.reached.contains(it) && walk.object(it).is_some());
            }
        });
        is_found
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
