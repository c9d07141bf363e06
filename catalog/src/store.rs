//! The loaded catalog, and what each mode does to its heap.

use std::ops::Range;
use std::time::Instant;

use anyhow::{Context, Result};
use coldfork_heap::{Collector, CollectorVisitor, Error, Generation, Heap, Stats};

use crate::options::Options;
use crate::records::Roots;
use crate::route::Bounds;
use crate::walk::Walker;
use crate::{load, prefetch, render};
use coldfork_master::Mode;

/// Room for most answers, which saves growing the buffer.
const RECORD_BYTES: usize = 1000;
const WALK_BYTES: usize = 12 << 10;

/// The catalog, whichever collector its heap has. `None` means that no record has the id.
pub(crate) trait Store {
    fn record(&mut self, id: &str) -> Option<Vec<u8>>;
    fn related(&mut self, id: &str, bounds: Bounds) -> Result<Option<Vec<u8>>, Error>;
    fn after_fork(&mut self) -> Result<(), Error>;
    /// Makes a worker's heap ready for a fork, as the load did.
    fn freeze_again(&mut self);
    fn pages(&self) -> Vec<Range<usize>>;
    fn stats(&self) -> Stats;
}

/// Loads the catalog into a new heap, and leaves that ready for a fork in `mode`.
pub(crate) fn load(options: &Options, mode: Mode) -> Result<Box<dyn Store>> {
    options.gc.visit(Plan { options, mode })
}

struct Plan<'a> {
    options: &'a Options,
    mode: Mode,
}

impl CollectorVisitor for Plan<'_> {
    type Output = Result<Box<dyn Store>>;

    fn visit<C: Collector>(self) -> Self::Output {
        let Options { source, tuning, .. } = self.options;
        let start = Instant::now();
        let mut heap = Heap::<C>::with_options(&tuning.heap_options(C::KIND, self.mode))?;
        heap.set_sealing(tuning.seal);
        if self.mode != Mode::Enabled {
            heap.disable();
        }
        let (roots, totals) = load::records(&mut heap, source, tuning.heap_limit)
            .with_context(|| source.failure())?;
        if !heap.mutate(|m| roots.open(m).has_any_link()) {
            tracing::warn!(
                "no record links to another, so every walk is empty; \
                 --links-field names the field that holds a record's array of ids"
            );
        }
        ready_for_fork(&mut heap, self.mode);
        totals.log(heap.size(), start.elapsed());
        Ok(Box::new(HeapStore { roots, walker: None, heap, mode: self.mode }))
    }
}

fn ready_for_fork<C: Collector>(heap: &mut Heap<C>, mode: Mode) {
    match mode {
        Mode::Disabled | Mode::Enabled => {}
        Mode::Frozen => heap.freeze(),
        Mode::Immortal => heap.freeze_immortal(),
    }
    heap.trim();
}

struct HeapStore<C: Collector> {
    roots: Roots,
    /// Made after the fork: it is written on every walk, so it must not be in an inherited page.
    walker: Option<Walker>,
    heap: Heap<C>,
    mode: Mode,
}

impl<C: Collector> Store for HeapStore<C> {
    fn record(&mut self, id: &str) -> Option<Vec<u8>> {
        self.heap.mutate(|m| {
            let records = &self.roots.open(m);
            let record = records.find(id)?;
            let mut out = Vec::with_capacity(RECORD_BYTES);
            render::record(records, record, &mut out);
            Some(out)
        })
    }

    fn related(&mut self, id: &str, bounds: Bounds) -> Result<Option<Vec<u8>>, Error> {
        let walker = self.walker.as_mut().expect("only a worker answers requests");
        self.heap.mutate(|m| {
            let records = &self.roots.open(m);
            let Some(start) = records.find(id) else { return Ok(None) };
            let steps = walker.walk(records, start, bounds)?;
            prefetch::records(records, steps[1..].iter().map(|step| step.record(m)));
            let mut out = Vec::with_capacity(WALK_BYTES);
            render::steps(records, &steps[1..], &mut out);
            Ok(Some(out))
        })
    }

    fn after_fork(&mut self) -> Result<(), Error> {
        self.heap.after_fork();
        if self.mode != Mode::Disabled {
            self.heap.enable();
        }
        self.walker = Some(self.heap.mutate(|m| Walker::new(m))?);
        Ok(())
    }

    fn freeze_again(&mut self) {
        self.walker = None;
        // A freeze would keep the garbage of past requests for good.
        self.heap.collect(Generation::Old);
        ready_for_fork(&mut self.heap, self.mode);
    }

    fn pages(&self) -> Vec<Range<usize>> {
        self.heap.pages()
    }

    fn stats(&self) -> Stats {
        self.heap.stats()
    }
}
