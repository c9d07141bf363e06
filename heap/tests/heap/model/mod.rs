//! Seeded random programs, run on a heap and on a model of reachability at once.
//!
//! Nothing reachable may change or be finalized, ever. After a full collection, nothing else may
//! be left. Each program ends in a forked child, which goes on changing what it inherited frozen.

mod graph;
mod program;

use std::any::Any;
use std::collections::HashMap;

use coldfork_heap::{Collector, Generation, Heap, Scope, Value, View};
use graph::{Edge, Form, Graph};
use program::{Call, Program, filler};

use crate::matrix::{Outcome, Pace, containers, seeds};
use crate::process::in_child;

for_every_collector!(random_programs_agree_with_the_model);

fn random_programs_agree_with_the_model<C: Collector>() -> Outcome {
    for seed in seeds(6) {
        for pace in Pace::ALL {
            println!("seed {seed}, collecting: {pace:?}");
            let mut heap = pace.heap::<C>();
            let program = heap.mutate(|m| Program::new(m, seed))?;
            let mut trial = Trial { heap, program, pace };
            trial.run(400)?;
            trial.freeze(seed % 2 == 0);
            in_child(|| {
                trial.heap.after_fork();
                let nodes = trial.program.graph.nodes.iter_mut();
                nodes.filter(|node| node.form == Form::Instance).for_each(|it| it.pending = false);
                trial.run(200)?;
                trial.check_nothing_else_is_left();
                Ok(())
            });
            trial.check_nothing_else_is_left();
        }
    }
    Ok(())
}

struct Trial<C: Collector> {
    heap: Heap<C>,
    program: Program,
    pace: Pace,
}

impl<C: Collector> Trial<C> {
    fn run(&mut self, scopes: usize) -> Outcome {
        for _ in 0..scopes {
            let operations = self.program.random.usize(1..6);
            self.heap.mutate(|m| (0..operations).try_for_each(|_| self.program.step(m)))?;
            self.account();
            let may_collect = self.pace != Pace::Never;
            match self.program.random.u32(..400) {
                0 => self.freeze(true),
                1 => self.freeze(false),
                2..5 if may_collect => self.check_nothing_else_is_left(),
                5..25 if may_collect => self.collect(Generation::Young),
                // Under `incminimark` this is one step, so the program runs between the steps.
                25..85 if may_collect => self.collect(Generation::Middle),
                85..125 => self.check_contents(false),
                _ => {}
            }
        }
        Ok(())
    }

    fn collect(&mut self, generation: Generation) {
        self.heap.collect(generation);
        self.account();
    }

    fn freeze(&mut self, for_good: bool) {
        self.heap.set_sealing(self.program.random.u32(..3) != 0);
        if for_good {
            self.heap.freeze_immortal()
        } else {
            self.heap.freeze()
        }
        self.account();
        if for_good || C::KIND != coldfork_heap::CollectorKind::Refcount {
            self.program.graph.nodes.iter_mut().for_each(|node| node.immortal = true);
        }
    }

    /// Checks what was called at the last safepoint. Returns whether anything was.
    fn account(&mut self) -> bool {
        let graph = &mut self.program.graph;
        let reachable = graph.reachable();
        graph.nodes.iter_mut().zip(&reachable).for_each(|(node, reached)| node.doomed |= !reached);
        let calls = self.program.calls.take();
        for &Call { node, resurrects } in &calls {
            assert!(std::mem::take(&mut graph.nodes[node].pending), "node {node} was not to call");
            match graph.nodes[node].form {
                Form::Weak(target) => assert!(!reachable[target], "{node} cleared too soon"),
                _ => assert!(!reachable[node], "node {node} was finalized while reachable"),
            }
            graph.refuge.extend(resurrects.then_some(node));
        }
        !calls.is_empty()
    }

    /// Compares all that the program can reach. If `swept`, weak references lead to nothing else.
    fn check_contents(&mut self, swept: bool) {
        let Program { graph, variables, refuge, .. } = &self.program;
        self.heap.mutate(|m| {
            let held = variables.iter().map(|variable| variable.get(m));
            let mut pairs: Vec<_> = graph.variables.iter().copied().zip(held).collect();
            let saved = m.referents(refuge.get(m));
            assert_eq!(saved.len(), graph.refuge.len());
            pairs.extend(graph.refuge.iter().copied().map(Some).zip(saved));
            compare(m, graph, pairs, swept);
        });
        self.account();
    }

    fn check_nothing_else_is_left(&mut self) {
        if let Some(heap) = (&mut self.heap as &mut dyn Any).downcast_mut::<Heap>() {
            heap.unfreeze();
        }
        // What a finalizer or a callback was shown lasts until the next collection.
        while {
            self.heap.collect(Generation::Old);
            self.account()
        } {}
        self.check_contents(true);

        let graph = &self.program.graph;
        let mut expected =
            usize::from(!self.heap.mutate(|m| self.program.refuge.get(m).is_immortal()));
        for (node, retained) in graph.nodes.iter().zip(graph.retained()) {
            let unfinalized = node.form == Form::Instance && node.pending;
            assert!(retained || !unfinalized, "{node:?} was never finalized");
            expected +=
                usize::from(retained && !node.immortal && !matches!(node.form, Form::Leaf(_)));
        }
        assert_eq!(containers(&mut self.heap), expected);
    }
}

/// Walks the model and the heap side by side, from `pairs`.
fn compare<'m, C: Collector>(
    m: Scope<'m, C>,
    graph: &Graph,
    mut pairs: Vec<(Edge, Value<'m>)>,
    swept: bool,
) {
    let retained = graph.retained();
    let mut seen = HashMap::new();
    while let Some((edge, value)) = pairs.pop() {
        let Some(index) = edge else {
            assert!(value.is_null());
            continue;
        };
        if let Some(earlier) = seen.insert(index, value) {
            assert_eq!(earlier, value, "node {index} is two objects");
            continue;
        }
        let node = &graph.nodes[index];
        assert_eq!(value.is_immortal(), node.immortal, "node {index}");
        assert!(node.id.is_none_or(|id| m.id(value) == Ok(id)), "node {index} changed its id");
        let contents = match (node.form, value.view()) {
            (Form::Leaf(len), View::Bytes(bytes)) => {
                assert!(bytes == filler(index, len), "node {index} changed");
                continue;
            }
            (Form::Weak(target), View::Weak(weak)) => {
                match weak.get(m) {
                    Some(_) if swept && !retained[target] => panic!("{index} did not clear"),
                    Some(value) => pairs.push((Some(target), value)),
                    // As in CPython, one that was found dead stays cleared when it is resurrected.
                    None => assert!(node.doomed || graph.nodes[target].doomed && !node.pending),
                }
                continue;
            }
            (Form::Dict, View::Dict(dict)) => dict.iter(m).map(|(_, value)| value).collect(),
            (Form::Tuple, View::Tuple(_))
            | (Form::List, View::List(_))
            | (Form::Instance, View::Instance(_)) => m.referents(value),
            (form, view) => panic!("node {index} should be {form:?}, but is {view:?}"),
        };
        assert_eq!(contents.len(), node.edges.len(), "node {index}");
        pairs.extend(node.edges.iter().copied().zip(contents));
    }
}
