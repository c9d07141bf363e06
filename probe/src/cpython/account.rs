//! Gives each private page an owner, types and a cause, and adds them up.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};

use super::allocator;
use super::image::Image;
use super::ledger::{Contents, Holding, Ledger, bytes_of, leading_owner};
use super::names::{Name, Names};
use super::objects::{Part, Types};
use super::reading::{Owner, Python, Share};
use super::vacancy::Vacancy;
use super::writes::{Copy, OwnPages};
use crate::Cause;
use crate::proc::page_size;

/// Fewer pages than this say nothing about how much of an owner is read.
const SMALLEST_SAMPLE: u64 = 8;

const TYPES_OF_AN_OWNER: usize = 3;

/// What was on a parent's pages.
pub(super) struct Origin {
    ledger: Ledger,
    /// For each owner, its pages that have a count, by their youngest generation. The last have no
    /// object that the collector examines.
    counted_pages: FxHashMap<Name, [u64; 4]>,
}

impl Origin {
    pub(super) fn new(ledger: Ledger) -> Self {
        let (mut counted_pages, mut holdings) = (FxHashMap::<_, [u64; 4]>::default(), Vec::new());
        for (_, contents) in ledger.iter().filter(|(_, it)| it.has_count) {
            holdings.clone_from(&contents.holdings);
            let pages = counted_pages.entry(leading_owner(&mut holdings).unwrap_or_default());
            pages.or_default()[usize::from(contents.generation.unwrap_or(3))] += 1;
        }
        Self { ledger, counted_pages }
    }
}

#[derive(Clone, Copy, Default)]
struct Sizes {
    copied: u64,
    new: u64,
}

impl Sizes {
    fn add(&mut self, is_copy: bool, bytes: u64) {
        *if is_copy { &mut self.copied } else { &mut self.new } += bytes;
    }
}

#[derive(Default)]
struct OwnerTotals {
    sizes: Sizes,
    types: FxHashMap<Name, u64>,
    causes: BTreeMap<Cause, u64>,
}

pub(super) struct Account<'a> {
    image: &'a Image<'a>,
    names: &'a mut Names,
    ledger: &'a Ledger,
    origin: Option<&'a Origin>,
    late_imports: FxHashSet<Name>,
    /// How many generations have been collected since the fork.
    collected: u8,
    known_types: Types,
    vacancy: Vacancy,
    owners: FxHashMap<Name, OwnerTotals>,
    types: FxHashMap<Name, Sizes>,
    heap_bytes: u64,
}

impl<'a> Account<'a> {
    pub(super) fn new(
        image: &'a Image,
        names: &'a mut Names,
        ledger: &'a Ledger,
        origin: Option<&'a Origin>,
        late_imports: FxHashSet<Name>,
        collected: u8,
    ) -> Self {
        let (known_types, owners, types) = Default::default();
        let heap_bytes = 0;
        Self {
            image,
            names,
            ledger,
            origin,
            late_imports,
            collected,
            known_types,
            vacancy: Vacancy::of(image),
            owners,
            types,
            heap_bytes,
        }
    }

    /// The rows add up to the `copied` and the `new` bytes.
    pub(super) fn settle(mut self, pages: &OwnPages, (copied, new): (u64, u64)) -> Python {
        // The census corrects its count for huge pages, of which the pagemap overstates the copies.
        // The pages that it took out are among the identical ones.
        let mut excess = (pages.copies.len() as u64).saturating_sub(copied / page_size());
        for copy in &pages.copies {
            if excess > 0 && copy.is_identical() {
                excess -= 1;
            } else {
                self.add_page(copy.address, Some(copy));
            }
        }
        for run in &pages.new {
            run.clone().step_by(page_size() as usize).for_each(|it| self.add_page(it, None));
        }
        let counted = |size: fn(&Sizes) -> u64| self.types.values().map(size).sum::<u64>();
        let unread = [
            copied.saturating_sub(counted(|it| it.copied)),
            new.saturating_sub(counted(|it| it.new)),
        ];
        for (is_copy, bytes) in [true, false].into_iter().zip(unread) {
            self.add(Name::UNATTRIBUTED, Cause::Unclear, is_copy, bytes, &[]);
        }
        self.tell_counts_from_collector();
        self.into_python()
    }

    fn add_page(&mut self, address: u64, copy: Option<&Copy>) {
        const NOTHING: &Contents = &Contents {
            holdings: Vec::new(),
            has_small: false,
            has_count: false,
            generation: None,
        };
        let page = address / page_size();
        let own = self.ledger.get(page).unwrap_or(NOTHING);
        let old = copy.and(self.origin).and_then(|it| it.ledger.get(page)).unwrap_or(NOTHING);
        let mut all = [&old.holdings[..], &own.holdings].concat();
        // Among `malloc`'s pages, a few bytes of an object do not make a page Python's.
        let is_known = old.has_small || own.has_small || bytes_of(&all) >= page_size() / 4;
        let in_pool = !is_known && allocator::pool_block_size(self.image, address).is_some();
        let owner = match (is_known, in_pool) {
            (true, _) => leading_owner(&mut all).unwrap_or_default(),
            (_, true) if allocator::is_pool_empty(self.image, address) => Name::FREED,
            (_, true) => Name::UNATTRIBUTED,
            _ if self.vacancy.has(address) => Name::FREED,
            _ => Name::NATIVE,
        };
        let holdings = match (is_known, own.holdings.is_empty()) {
            (true, true) => &old.holdings,
            (true, false) => &own.holdings,
            (false, _) if owner == Name::UNATTRIBUTED => &self.unreached_objects(address),
            (false, _) => &Vec::new(),
        };
        let cause = match copy {
            _ if self.late_imports.contains(&self.names.module_of(owner)) => Cause::NotPreloaded,
            Some(copy) => self.cause_of_copy(copy, old, is_known || in_pool),
            None => Cause::NewMemory,
        };
        self.heap_bytes += if is_known || in_pool { page_size() } else { 0 };
        self.add(owner, cause, copy.is_some(), page_size(), holdings);
    }

    /// The write that would have copied the page even without the others.
    fn cause_of_copy(&self, copy: &Copy, old: &Contents, is_in_heap: bool) -> Cause {
        match () {
            _ if copy.is_rewritten => Cause::Rewritten,
            _ if copy.has_filled_holes() && !is_in_heap => Cause::Unclear,
            // It was free at the fork, and to use it costs what a new page would.
            _ if copy.has_filled_holes() && old.holdings.is_empty() => Cause::NewMemory,
            _ if copy.has_filled_holes() => Cause::Allocator,
            _ if old.is_collected_by(self.collected) => Cause::Collector,
            _ if old.has_count => Cause::ReferenceCounts,
            _ if copy.is_warmed => Cause::Rewritten,
            _ => Cause::Unclear,
        }
    }

    /// Garbage, and what an extension holds in its own variables, has a type though it has no owner.
    fn unreached_objects(&mut self, page: u64) -> Vec<Holding> {
        let mut contents = Contents::default();
        for address in (page..page + page_size()).step_by(16) {
            let Some(object) = self.known_types.object(self.image, self.names, address) else {
                continue;
            };
            object.parts(self.image, |part| {
                if let Part::Body { range, .. } = part {
                    let bytes = (range.end - range.start).min(allocator::SMALL) as u32;
                    contents.add(Holding { owner: Name::UNATTRIBUTED, of: object.of.name, bytes });
                }
            });
        }
        contents.holdings
    }

    /// The types in `holdings` share the `bytes` in proportion.
    fn add(&mut self, owner: Name, cause: Cause, is_copy: bool, bytes: u64, holdings: &[Holding]) {
        let totals = self.owners.entry(owner).or_default();
        totals.sizes.add(is_copy, bytes);
        *totals.causes.entry(cause).or_default() += bytes;
        let (mut left, mut weight) = (bytes, bytes_of(holdings));
        for holding in holdings {
            let share = left * u64::from(holding.bytes) / weight.max(1);
            (left, weight) = (left - share, weight - u64::from(holding.bytes));
            self.types.entry(holding.of).or_default().add(is_copy, share);
            if holding.owner == owner {
                *totals.types.entry(holding.of).or_default() += share;
            }
        }
        let rest =
            if [Name::FREED, Name::NATIVE].contains(&owner) { owner } else { Name::UNATTRIBUTED };
        self.types.entry(rest).or_default().add(is_copy, left);
    }

    /// A collection and a read both leave a page as it was, so a page that was collected may have
    /// been read as well, and then `gc.freeze()` would not save it. An owner's other pages, which
    /// only a read copies, show how much of that owner is read.
    fn tell_counts_from_collector(&mut self) {
        for (name, OwnerTotals { causes, .. }) in &mut self.owners {
            let Some(pages) = self.origin.and_then(|it| it.counted_pages.get(name)) else {
                continue;
            };
            let Some(either) = causes.remove(&Cause::Collector) else { continue };
            let (examined, others) = pages.split_at(self.collected.into());
            let [examined, others] = [examined, others].map(|it| it.iter().sum::<u64>());
            let by_counts = causes.get(&Cause::ReferenceCounts).map_or(0, |it| it / page_size());
            let copied = (either + causes.values().sum::<u64>()) / page_size();
            let read = match () {
                // A collection copies them all, so the child must have frozen them after the fork.
                _ if copied < examined / 2 => either,
                _ if others < SMALLEST_SAMPLE => 0,
                _ => either / page_size() * by_counts.min(others) / others * page_size(),
            };
            *causes.entry(Cause::ReferenceCounts).or_default() += read;
            causes.insert(Cause::Collector, either - read);
        }
    }

    fn into_python(self) -> Python {
        let text = |name| self.names.text(name).to_owned();
        let share = |name, Sizes { copied, new }| Share {
            name: text(name),
            copied_bytes: copied,
            new_bytes: new,
        };
        let mut python = Python { heap_bytes: self.heap_bytes, ..Python::default() };
        let mut late: FxHashMap<Name, u64> = self.late_imports.iter().map(|&it| (it, 0)).collect();
        for (&name, totals) in &self.owners {
            let share = share(name, totals.sizes);
            late.entry(self.names.module_of(name)).and_modify(|bytes| *bytes += share.bytes());
            let causes = totals.causes.iter().filter(|(_, bytes)| **bytes > 0);
            causes.clone().for_each(|(&it, bytes)| *python.causes.entry(it).or_default() += bytes);
            let cause = causes.max_by_key(|(_, bytes)| **bytes).map_or(Cause::Unclear, |it| *it.0);
            let notable = totals.types.iter().filter(|(_, bytes)| **bytes >= share.bytes() / 20);
            let types = ranked(notable.map(|(&name, &bytes)| (name, bytes)));
            let types = types.take(TYPES_OF_AN_OWNER).map(text).collect();
            python.owners.push(Owner { share, types, cause, name });
        }
        python.late_imports = ranked(late).map(text).collect();
        python.types = self.types.iter().map(|(&name, &sizes)| share(name, sizes)).collect();
        let order = |one: &Share, other: &Share| {
            other.bytes().cmp(&one.bytes()).then_with(|| one.name.cmp(&other.name))
        };
        python.types.sort_unstable_by(order);
        python.owners.sort_unstable_by(|one, other| order(&one.share, &other.share));
        python
    }
}

fn ranked(sizes: impl IntoIterator<Item = (Name, u64)>) -> impl Iterator<Item = Name> {
    let mut sizes = Vec::from_iter(sizes);
    sizes.sort_unstable_by_key(|&(name, bytes)| (Reverse(bytes), name));
    sizes.into_iter().map(|(name, _)| name)
}
