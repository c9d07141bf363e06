//! The counts of a profile while it is being taken. They grow with the code, and not with time.

use std::collections::BTreeMap;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::cause::Growth;
use super::data::{ByKind, Cell, Kind, Named, Profile};
use super::interner::Interner;
use super::naming::Naming;
use super::pattern::Addresses;
use super::unwind::Site;
use crate::proc::page_size;

const SHORTEST_STEP: Duration = Duration::from_micros(250);
const MOST_STEPS: u128 = 240;
const MOST_CELLS: usize = 1024;

/// All that a fault's small sample says about its stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Place {
    pub(super) process_name: usize,
    pub(super) site: Site,
    pub(super) sp: u64,
    pub(super) growth: Option<Growth>,
}

#[derive(Default)]
struct AtPlace {
    /// Each stack that was seen here, its faults, and the bytes that huge pages add to them.
    stacks: FxHashMap<usize, (ByKind, u64)>,
    without_stack: ByKind,
}

#[derive(Default)]
pub(super) struct Totals {
    /// The names of mappings and of processes.
    pub(super) labels: Interner<String>,
    stacks: Interner<Vec<Site>>,
    places: FxHashMap<Place, AtPlace>,
    /// Where each instruction made its copies.
    pub(super) addresses: FxHashMap<Site, Addresses>,
    timeline: Vec<ByKind>,
    /// How often the timeline's step has doubled.
    step_doublings: u32,
    /// By label and cell number.
    cells: FxHashMap<(usize, u64), ByKind>,
    cell_doublings: u32,
}

impl Totals {
    pub(super) fn count(&mut self, kind: Kind, since: Duration, label: usize, address: u64) {
        while since.as_nanos() / self.step().as_nanos() >= MOST_STEPS {
            self.step_doublings += 1;
            self.timeline = self.timeline.chunks(2).map(|pair| sum(pair.iter().copied())).collect();
        }
        let step = (since.as_nanos() / self.step().as_nanos()) as usize;
        self.timeline.resize(self.timeline.len().max(step + 1), ByKind::default());
        self.timeline[step] += ByKind::one(kind);

        *self.cells.entry((label, address / self.cell_bytes())).or_default() += ByKind::one(kind);
        // Many programs, each placed at random, stay apart at any useful scale.
        while self.cells.len() > MOST_CELLS && self.cell_bytes() < 1 << 48 {
            self.cell_doublings += 1;
            for ((label, cell), faults) in std::mem::take(&mut self.cells) {
                *self.cells.entry((label, cell / 2)).or_default() += faults;
            }
        }
    }

    pub(super) fn count_stack(&mut self, place: Place, sites: &[Site], kind: Kind, extra: u64) {
        let stack = self.stacks.intern(sites);
        let (faults, extra_bytes) =
            self.places.entry(place).or_default().stacks.entry(stack).or_default();
        *faults += ByKind::one(kind);
        *extra_bytes += extra;
    }

    pub(super) fn count_without_stack(&mut self, place: Place, kind: Kind) {
        self.places.entry(place).or_default().without_stack += ByKind::one(kind);
    }

    fn step(&self) -> Duration {
        SHORTEST_STEP * (1 << self.step_doublings)
    }

    fn cell_bytes(&self) -> u64 {
        page_size() << self.cell_doublings
    }

    pub(super) fn into_profile(self, mut naming: Naming<'_>, expects_stacks: bool) -> Profile {
        let (mut stacks_lost, mut stacks_inferred) = (0, 0);
        for (place, AtPlace { stacks, without_stack }) in &self.places {
            let process = &self.labels.values[place.process_name];
            for (&stack, &(faults, _)) in stacks {
                naming.add(process, &self.stacks.values[stack], faults);
            }
            // The same instruction at the same depth was reached in only one way that we saw.
            match stacks.keys().next().filter(|_| stacks.len() == 1) {
                _ if without_stack.total() == 0 => {}
                Some(&only) => {
                    stacks_inferred += without_stack.total();
                    naming.add(process, &self.stacks.values[only], *without_stack);
                }
                None if expects_stacks => {
                    stacks_lost += without_stack.total();
                    naming.add(process, &[place.site, Site::Lost], *without_stack);
                }
                None => naming.add(process, &[place.site], *without_stack),
            }
        }
        self.add_growth(&mut naming);
        let (mappings, cells) = self.by_mapping();
        Profile {
            page_bytes: page_size(),
            stacks_lost,
            stacks_inferred,
            faults: sum(self.timeline.iter().copied()),
            mappings,
            step_seconds: self.step().as_secs_f64(),
            cell_bytes: self.cell_bytes(),
            timeline: self.timeline,
            cells,
            ..naming.into_profile()
        }
    }

    /// Faults that lost their stacks are divided as the others of their instruction were, so that a
    /// busy machine changes neither the cause nor the function that leads.
    fn add_growth(&self, naming: &mut Naming<'_>) {
        let mut by_site = FxHashMap::<(Site, Growth), (FxHashMap<usize, u64>, u64)>::default();
        for (place, AtPlace { stacks, without_stack }) in &self.places {
            let Some(growth) = place.growth else { continue };
            let (known, unknown) = by_site.entry((place.site, growth)).or_default();
            for (&stack, &(faults, extra_bytes)) in stacks {
                *known.entry(stack).or_default() += faults.total() * page_size() + extra_bytes;
            }
            *unknown += without_stack.total() * page_size();
        }
        for ((site, growth), (known, mut unknown)) in by_site {
            let pattern = self.addresses.get(&site).map(Addresses::pattern);
            let mut known_left: u64 = known.values().sum();
            for (stack, bytes) in known {
                let share =
                    (u128::from(unknown) * u128::from(bytes) / u128::from(known_left)) as u64;
                (unknown, known_left) = (unknown - share, known_left - bytes);
                naming.add_growth(&self.stacks.values[stack], growth, pattern, bytes + share);
            }
            if unknown > 0 {
                naming.add_growth(&[site], growth, pattern, unknown);
            }
        }
    }

    fn by_mapping(&self) -> (Vec<Named>, Vec<Cell>) {
        let mut by_name = BTreeMap::<&str, BTreeMap<u64, ByKind>>::new();
        for (&(label, cell), &faults) in &self.cells {
            let cells = by_name.entry(&self.labels.values[label]).or_default();
            cells.insert(cell * self.cell_bytes(), faults);
        }
        let mut ranked = Vec::from_iter(by_name);
        ranked.sort_by_cached_key(|(_, cells)| sum(cells.values().copied()).rank());
        let (mut mappings, mut all) = (Vec::new(), Vec::new());
        for (mapping, (name, cells)) in ranked.into_iter().enumerate() {
            mappings.push(Named { name: name.to_owned(), faults: sum(cells.values().copied()) });
            all.extend(cells.into_iter().map(|(start, faults)| Cell { mapping, start, faults }));
        }
        (mappings, all)
    }
}

fn sum(parts: impl Iterator<Item = ByKind>) -> ByKind {
    let mut total = ByKind::default();
    parts.for_each(|part| total += part);
    total
}
