//! The workloads, and how they run on this heap. `workloads.py` and `arena.rs` do the same work,
//! which their checksums confirm. Each does `1 / fraction` of its full amount.

use coldfork_heap::{Collector, Heap, Instance, Result, Root, Scope, Value};

const MAX_DEPTH: u32 = 16;
const RINGS: usize = 500_000;
pub(crate) const RING_LEN: u32 = 8;
pub(crate) const OLD_NODES: usize = 1 << 20;
const MUTATIONS: usize = 2_000_000;
pub(crate) const BATCH: usize = 100;

/// The steps of the workloads, each of which is one scope. They share a table of references.
pub(crate) trait Runtime {
    /// Makes a table of `len` nodes.
    fn fill_table(&mut self, len: usize);

    /// Builds a tree and counts its nodes. It is garbage, unless `keep` puts it in the table.
    fn tree(&mut self, depth: u32, keep: bool) -> usize;

    /// Builds a doubly linked ring, in place of what the table has at `index`.
    fn ring(&mut self, index: usize) -> usize;

    /// Gives a new child to each of [`BATCH`] random nodes of the table, and counts those that
    /// had one.
    fn mutate(&mut self, random: &mut Random) -> usize;
}

/// Many short-lived trees of several sizes, beside one that lives on.
pub(crate) fn trees(runtime: &mut impl Runtime, fraction: usize) -> usize {
    runtime.fill_table(1);
    let mut nodes = runtime.tree(MAX_DEPTH, true);
    for depth in (4..=MAX_DEPTH).step_by(4) {
        let trees = (16 << (MAX_DEPTH - depth)) / fraction;
        nodes += (0..trees).map(|_| runtime.tree(depth, false)).sum::<usize>();
    }
    nodes
}

/// Rings, of which the last thousand are kept.
pub(crate) fn cycles(runtime: &mut impl Runtime, fraction: usize) -> usize {
    runtime.fill_table(1000);
    (0..RINGS / fraction).map(|number| runtime.ring(number % 1000)).sum()
}

/// Young objects stored all over a large old heap.
pub(crate) fn mutation(runtime: &mut impl Runtime, fraction: usize) -> usize {
    let mut random = Random(fraction);
    (0..MUTATIONS / BATCH / fraction).map(|_| runtime.mutate(&mut random)).sum()
}

/// A linear congruential generator, small enough for Python to need no big integer.
pub(crate) struct Random(pub(crate) usize);

impl Random {
    pub(crate) fn below(&mut self, bound: usize) -> usize {
        self.0 = (self.0 * 1_103_515_245 + 12_345) & 0x7FFF_FFFF;
        (self.0 >> 8) % bound
    }
}

pub(crate) struct Ours<C: Collector> {
    pub(crate) heap: Heap<C>,
    table: Root,
}

const NEXT: usize = 0;
const PREVIOUS: usize = 1;
const ROOM: &str = "the heap has room";

impl<C: Collector> Ours<C> {
    pub(crate) fn new(mut heap: Heap<C>) -> Self {
        Self { table: heap.mutate(|m| m.root(Value::NULL)), heap }
    }
}

fn node<'m, C: Collector>(m: Scope<'m, C>, previous: Value<'m>, n: u32) -> Result<Instance<'m>> {
    m.instance(&[Value::NULL, previous, n.into()])
}

fn build<C: Collector>(m: Scope<'_, C>, depth: u32) -> Value<'_> {
    let children = match depth {
        0 => [Value::NULL; 2],
        _ => [build(m, depth - 1), build(m, depth - 1)],
    };
    m.tuple(&children).expect(ROOM).into()
}

fn count<'m, C: Collector>(m: Scope<'m, C>, tree: Value<'m>) -> usize {
    let children = tree.as_tuple().and_then(|node| node.get(m, 0).zip(node.get(m, 1)));
    match children.expect("a tree is a pair") {
        (left, _) if left.is_null() => 1,
        (left, right) => 1 + count(m, left) + count(m, right),
    }
}

impl<C: Collector> Runtime for Ours<C> {
    fn fill_table(&mut self, len: usize) {
        let fill = self.heap.mutate(|m| {
            let table = m.list_with_capacity(len)?;
            self.table.set(m, table);
            (0..len).try_for_each(|_| table.push(m, node(m, Value::NULL, 0)?))
        });
        fill.expect(ROOM);
    }

    fn tree(&mut self, depth: u32, keep: bool) -> usize {
        self.heap.mutate(|m| {
            let tree = build(m, depth);
            if keep {
                self.table.get(m).as_list().expect("a table").set(m, 0, tree).expect(ROOM);
            }
            count(m, tree)
        })
    }

    fn ring(&mut self, index: usize) -> usize {
        let ring: Result<_> = self.heap.mutate(|m| {
            let first = node(m, Value::NULL, 0)?;
            let mut last = first;
            for number in 1..RING_LEN {
                let next = node(m, last.into(), number)?;
                last.set(m, NEXT, next)?;
                last = next;
            }
            last.set(m, NEXT, first)?;
            first.set(m, PREVIOUS, last)?;
            self.table.get(m).as_list().expect("a table").set(m, index, first)?;
            Ok(last.get(m, 2).and_then(Value::as_int).expect("a number") as usize)
        });
        ring.expect(ROOM)
    }

    fn mutate(&mut self, random: &mut Random) -> usize {
        let batch: Result<_> = self.heap.mutate(|m| {
            let table = self.table.get(m).as_list().expect("a table");
            let mut replaced = 0;
            for _ in 0..BATCH {
                let parent = table.get(m, random.below(OLD_NODES));
                let parent = parent.and_then(Value::as_instance).expect("a node");
                replaced += usize::from(parent.get(m, NEXT) != Some(Value::NULL));
                parent.set(m, NEXT, node(m, Value::NULL, 1)?)?;
            }
            Ok(replaced)
        });
        batch.expect(ROOM)
    }
}
