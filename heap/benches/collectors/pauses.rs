//! How pauses grow: with a live heap of 1 GiB, and with a frozen heap ten times larger.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use coldfork_heap::{
    Collector, CollectorKind, CollectorVisitor, Event, Generation, Heap, Result, Root, Value,
};

use crate::sys::{become_a_worker, cpu_time};
use crate::workloads::Random;
use crate::{measurement, median, medians, print_header, print_row};

const MIB: usize = 1 << 20;

/// A chain's links, of 32 bytes each before any prefix.
const CHAIN_LEN: usize = 32;
const CHAINS_PER_MIB: usize = MIB / (32 * CHAIN_LEN);

pub(crate) fn print_large_heap_table() {
    let names = ["minimark", "incminimark"];
    let rows = medians(3, &mut names.map(|who| measurement("large", who)));
    print_header(&["1 GiB live", "Longest pause, ms", "Median pause, ms", "All pauses, ms"]);
    for (name, row) in names.iter().zip(&rows) {
        print_row(name, row.iter().map(|seconds| format!("{:.1}", seconds * 1e3)));
    }
    let ratios =
        rows[0].iter().zip(&rows[1]).map(|(whole, steps)| format!("{:.1}×", whole / steps));
    print_row("**minimark over incminimark**", ratios);
}

pub(crate) fn print_frozen_heap_table() {
    let both =
        |kind: &CollectorKind| ["frozen-20", "frozen-200"].map(|it| measurement(it, kind.name()));
    let rows = medians(5, &mut CollectorKind::ALL.iter().flat_map(both).collect::<Vec<_>>());
    let sizes = ["Median, 20 MiB frozen", "Median, 200 MiB", "Longest, 20 MiB", "Longest, 200 MiB"];
    print_header(&[&["A worker's pauses, µs"], &sizes[..]].concat());
    for (kind, pair) in CollectorKind::ALL.iter().zip(rows.chunks(2)) {
        let cells = [pair[0][1], pair[1][1], pair[0][0], pair[1][0]];
        print_row(kind.name(), cells.map(|seconds| format!("{:.0}", seconds * 1e6)));
    }
}

/// The longest pause, the median and the sum, in seconds. `None` if `what` is not measured here.
pub(crate) fn measure(what: &str, who: &str) -> Option<Vec<f64>> {
    let scenario = match what.strip_prefix("frozen-") {
        Some(size) => Scenario::Frozen(size.parse().ok()?),
        None => (what == "large").then_some(Scenario::Large)?,
    };
    let pauses = who.parse::<CollectorKind>().ok()?.visit(scenario).expect("the heap has room");
    let pauses: Vec<_> = pauses.iter().map(Duration::as_secs_f64).collect();
    Some(vec![
        pauses.iter().copied().fold(0.0, f64::max),
        median(pauses.clone()),
        pauses.iter().sum(),
    ])
}

enum Scenario {
    /// Replaces random chains of a 1 GiB heap, until a major collection has come and gone.
    Large,
    /// Freezes this many MiB, and has a forked worker keep its last thousand chains.
    Frozen(usize),
}

impl CollectorVisitor for Scenario {
    type Output = Result<Vec<Duration>>;

    fn visit<C: Collector>(self) -> Self::Output {
        let mut heap = Heap::<C>::new();
        let mut random = Random(1);
        let pauses = Rc::new(RefCell::new(Vec::new()));
        let log = Rc::clone(&pauses);
        let mut start = Duration::ZERO;
        let record = move |event| match event {
            Event::Start(_) => start = cpu_time(),
            _ => log.borrow_mut().push(cpu_time() - start),
        };
        match self {
            Self::Large => {
                let len = 1024 * CHAINS_PER_MIB;
                let table = chains(&mut heap, len)?;
                heap.collect(Generation::Old);
                heap.on_collection(record);
                let majors = heap.stats().full_collections;
                while heap.stats().full_collections == majors {
                    replace_chain(&mut heap, &table, random.below(len), None)?;
                }
            }
            Self::Frozen(size) => {
                let len = size * CHAINS_PER_MIB;
                heap.disable();
                let frozen = chains(&mut heap, len)?;
                heap.freeze_immortal();
                become_a_worker();
                heap.after_fork();
                heap.enable();
                heap.on_collection(record);
                let recent = chains(&mut heap, 1000)?;
                for request in 0..100_000 {
                    let end = Some((&frozen, random.below(len)));
                    replace_chain(&mut heap, &recent, request % 1000, end)?;
                }
                heap.collect(Generation::Old);
            }
        }
        heap.clear_callbacks();
        Ok(pauses.take())
    }
}

fn chains<C: Collector>(heap: &mut Heap<C>, len: usize) -> Result<Root> {
    let table = heap.mutate(|m| m.instance(&vec![Value::NULL; len]).map(|table| m.root(table)))?;
    (0..len).try_for_each(|index| replace_chain(heap, &table, index, None))?;
    Ok(table)
}

/// Puts a new chain in `table`. Its links also point to what another table has at `end`.
fn replace_chain<C: Collector>(
    heap: &mut Heap<C>,
    table: &Root,
    index: usize,
    end: Option<(&Root, usize)>,
) -> Result<()> {
    heap.mutate(|m| {
        let end = end.and_then(|(table, index)| table.get(m).as_instance()?.get(m, index));
        let mut chain = Value::NULL;
        for _ in 0..CHAIN_LEN {
            chain = m.instance(&[chain, end.unwrap_or_default(), 0.into()])?.into();
        }
        table.get(m).as_instance().expect("a table").set(m, index, chain)
    })
}
