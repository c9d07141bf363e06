//! Reads the heaps of a tree, each parent before its children.

use std::collections::HashMap;
use std::mem;
use std::rc::Rc;

use rustc_hash::FxHashSet;

use super::account::{Account, Origin};
use super::collector::{self, Collections};
use super::image::Image;
use super::interpreter::{Layout, Refusal, detect};
use super::ledger::Ledger;
use super::names::{Name, Names};
use super::reading::{Python, Reading};
use super::roots::{self, Module, walk_from_roots};
use super::siblings::separate_growth;
use super::sparse::Marks;
use super::walk::{Inherited, Walk};
use super::writes::{Children, OwnPages, Writes};
use crate::proc::{Space, page_size};
use crate::web_server::Imported;

/// The owners of a whole tree, and its types, so that a report of many workers can still be opened.
const MOST_ROWS: usize = 50_000;
const FEWEST_ROWS: usize = 100;

/// A process whose heap is to be read.
pub(crate) struct Subject {
    pub(crate) pid: u32,
    pub(crate) parent: u32,
    /// Whether it still has the memory of the fork, not having called `exec`.
    pub(crate) is_forked: bool,
    pub(crate) layout: Layout,
    pub(crate) pages: OwnPages,
    /// The copied and the new bytes that the census counted, to which the rows will add up.
    pub(crate) totals: (u64, u64),
}

/// A parent's heap, which is as near as can be had to its children's at the fork.
struct Baseline {
    reached: Marks,
    origin: Origin,
    modules: FxHashSet<Module>,
    collections: Collections,
}

struct Visit {
    pid: u32,
    layout: Layout,
    writes: Writes,
    /// `None` for a parent outside the tree, which is read only for its children's sake.
    totals: Option<(u64, u64)>,
    baseline: Option<Rc<Baseline>>,
    /// Whether another Python started it anew, so that it has had to import everything.
    is_spawned: bool,
}

/// A process that has exited meanwhile is left out.
pub(crate) fn survey(subjects: Vec<Subject>) -> HashMap<u32, Result<Reading, Refusal>> {
    let parents: HashMap<u32, u32> = subjects.iter().map(|it| (it.pid, it.parent)).collect();
    let (mut pending, mut families) = (Vec::new(), HashMap::<u32, Vec<Visit>>::new());
    for Subject { pid, parent, is_forked, layout, pages, totals } in subjects {
        let writes = Writes { pages, ..Writes::default() };
        let visit = Visit { writes, totals: Some(totals), ..Visit::new(pid, layout) };
        if !is_forked {
            pending.push(Visit { is_spawned: parents.contains_key(&parent), ..visit });
            continue;
        }
        let family = families.entry(parent).or_default();
        if family.is_empty() && !parents.contains_key(&parent) {
            pending.push(Visit::new(parent, layout));
        }
        family.push(visit);
    }
    let (mut names, mut readings) = (Names::new(), HashMap::new());
    while let Some(visit) = pending.pop() {
        let (pid, mut children) = (visit.pid, families.remove(&visit.pid).unwrap_or_default());
        readings.extend(visit.read(&mut names, &mut children).map(|it| (pid, it)));
        pending.extend(children);
    }
    let mut siblings = HashMap::<_, Vec<_>>::new();
    for (pid, reading) in &mut readings {
        siblings.entry(parents.get(pid)).or_default().extend(reading.as_mut().ok());
    }
    siblings.values_mut().for_each(|family| separate_growth(family, &names));
    let most_rows = (MOST_ROWS / parents.len().max(1)).max(FEWEST_ROWS);
    siblings.into_values().flatten().for_each(|it| it.python.shorten(most_rows));
    readings
}

/// The command that started an interpreter, which outlasts a change of its process's title.
pub(crate) fn command(pid: u32) -> Option<Vec<String>> {
    let space = Space::open(pid).ok()?;
    let (layout, image) = (detect(&space).ok()?, Image::of(&space).ok()?);
    Some(roots::arguments(&image, &layout, *layout.interpreters(&image).first()?))
}

impl Visit {
    fn new(pid: u32, layout: Layout) -> Self {
        let writes = Writes::default();
        Self { pid, layout, writes, totals: None, baseline: None, is_spawned: false }
    }

    /// Leaves each of `children` with what its own reading needs.
    fn read(self, names: &mut Names, children: &mut [Self]) -> Option<Result<Reading, Refusal>> {
        let Self { pid, layout, writes, totals, baseline, is_spawned } = self;
        let Writes { pages, ledger, changed, holders } = writes;
        let space = Space::open(pid).ok()?;
        let image = Image::of(&space).ok()?;
        let Some(&interpreter) = layout.interpreters(&image).first() else {
            return Some(Err(Refusal::NoModules));
        };

        // A parent is walked whole, since its children may have copied any page of it.
        let own_pages = pages.index();
        let inherited = baseline.as_ref().filter(|_| children.is_empty());
        let inherited = inherited.map(|it| Inherited {
            reached: &it.reached,
            changed: &changed,
            own_pages: &own_pages,
        });
        let holders = if inherited.is_some() { &holders[..] } else { &[] };
        let mut written = Vec::from_iter(children.iter_mut().map(|it| mem::take(&mut it.writes)));
        let mut walk = Walk::new(&image, names, ledger, inherited, Children::new(&mut written));
        let modules = walk_from_roots(&mut walk, &layout, holders);
        let is_partial = walk.is_exhausted();
        let Walk { mut ledger, reached, .. } = walk;
        children.iter_mut().zip(written).for_each(|(child, writes)| child.writes = writes);
        if modules.is_empty() {
            return Some(Err(Refusal::NoModules));
        }

        let collections = Collections::read(&image, &layout, interpreter);
        let imported: FxHashSet<Name> = modules.iter().map(|&(name, _)| name).collect();
        let python = totals.map(|totals| {
            let (parent, is_worker) = (baseline.as_deref(), is_spawned && children.is_empty());
            // A fork server's worker puts the script in the place of the server's own `__main__`.
            let is_late = |new: &&Module| parent.map_or(is_worker, |it| !it.modules.contains(new));
            let late = modules.iter().filter(is_late).map(|&(name, _)| name).collect();
            let collected = parent.map_or(0, |it| collections.generations_since(it.collections));
            let origin = parent.map(|it| &it.origin);
            Python {
                version: layout.version.to_string(),
                full_collections: parent.map(|it| collections.full_since(it.collections)),
                imported: Imported::among(|module| imported.contains(&names.add(module))),
                ..Account::new(&image, names, &ledger, origin, late, collected)
                    .settle(&pages, totals)
            }
        });
        if !children.is_empty() {
            note_generations(&image, &layout, interpreter, &mut ledger);
            let (origin, modules) = (Origin::new(ledger), modules.into_iter().collect());
            let baseline = Rc::new(Baseline { reached, origin, modules, collections });
            children.iter_mut().for_each(|child| child.baseline = Some(baseline.clone()));
        }
        let arguments = roots::arguments(&image, &layout, interpreter);
        Some(Ok(Reading { python: python?, arguments, is_partial, modules: imported }))
    }
}

fn note_generations(image: &Image, layout: &Layout, interpreter: u64, ledger: &mut Ledger) {
    collector::each_tracked(image, layout, interpreter, |links, generation| {
        ledger.entry(links / page_size()).generation.get_or_insert(generation);
    });
}
