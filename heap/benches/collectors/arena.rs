//! The workloads on the `gc-arena` crate, at its default pacing.

use gc_arena::{Arena, Collect, Gc, Lock, Mutation, Rootable};

use crate::workloads::{BATCH, OLD_NODES, RING_LEN, Random, Runtime};

#[derive(Collect)]
#[collect(no_drop)]
struct Tree<'gc>(Option<Gc<'gc, Tree<'gc>>>, Option<Gc<'gc, Tree<'gc>>>);

#[derive(Clone, Copy, Collect)]
#[collect(no_drop)]
struct Fields<'gc> {
    next: Option<Node<'gc>>,
    previous: Option<Node<'gc>>,
    number: u32,
}

type Node<'gc> = Gc<'gc, Lock<Fields<'gc>>>;

#[derive(Default, Collect)]
#[collect(no_drop)]
struct Roots<'gc> {
    tree: Option<Gc<'gc, Tree<'gc>>>,
    /// With a cell for each entry, a store has the collector trace one entry again, not all.
    table: Vec<Gc<'gc, Lock<Node<'gc>>>>,
    nodes: Vec<Node<'gc>>,
}

pub(crate) struct Peer(Arena<Rootable![Roots<'_>]>);

impl Peer {
    pub(crate) fn new() -> Self {
        Self(Arena::new(|_| Roots::default()))
    }

    fn safepoint(&mut self, result: usize) -> usize {
        self.0.collect_debt();
        result
    }
}

fn node<'gc>(m: &Mutation<'gc>, previous: Option<Node<'gc>>, number: u32) -> Node<'gc> {
    Gc::new(m, Lock::new(Fields { next: None, previous, number }))
}

fn build<'gc>(m: &Mutation<'gc>, depth: u32) -> Gc<'gc, Tree<'gc>> {
    let child = || depth.checked_sub(1).map(|depth| build(m, depth));
    Gc::new(m, Tree(child(), child()))
}

fn count(tree: &Tree<'_>) -> usize {
    tree.0.zip(tree.1).map_or(1, |(left, right)| 1 + count(&left) + count(&right))
}

impl Runtime for Peer {
    fn fill_table(&mut self, len: usize) {
        self.0.mutate_root(|m, roots| {
            let nodes = (0..len).map(|_| node(m, None, 0));
            match len {
                // The mutation workload never stores into its table, so that needs no cells.
                OLD_NODES => roots.nodes = nodes.collect(),
                _ => roots.table = nodes.map(|node| Gc::new(m, Lock::new(node))).collect(),
            }
        });
    }

    fn tree(&mut self, depth: u32, keep: bool) -> usize {
        let nodes = match keep {
            true => self.0.mutate_root(|m, roots| count(roots.tree.insert(build(m, depth)))),
            false => self.0.mutate(|m, _| count(&build(m, depth))),
        };
        self.safepoint(nodes)
    }

    fn ring(&mut self, index: usize) -> usize {
        let number = self.0.mutate(|m, roots| {
            let first = node(m, None, 0);
            let mut last = first;
            for number in 1..RING_LEN {
                let next = node(m, Some(last), number);
                last.set(m, Fields { next: Some(next), ..last.get() });
                last = next;
            }
            last.set(m, Fields { next: Some(first), ..last.get() });
            first.set(m, Fields { previous: Some(last), ..first.get() });
            roots.table[index].set(m, first);
            last.get().number as usize
        });
        self.safepoint(number)
    }

    fn mutate(&mut self, random: &mut Random) -> usize {
        let replaced = self.0.mutate(|m, roots| {
            let mut replaced = 0;
            for _ in 0..BATCH {
                let parent = roots.nodes[random.below(OLD_NODES)];
                replaced += usize::from(parent.get().next.is_some());
                parent.set(m, Fields { next: Some(node(m, None, 1)), ..parent.get() });
            }
            replaced
        });
        self.safepoint(replaced)
    }
}
