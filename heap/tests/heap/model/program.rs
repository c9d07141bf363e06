//! A random program. Each step does one thing to the heap, and the same to the model.

use std::rc::Rc;

use coldfork_heap::{Collector, Result, Root, Scope, Value, View};

use super::graph::{Edge, Form, Graph};
use crate::matrix::{Journal, Outcome, at};

const VARIABLES: usize = 12;

/// A finalizer or a weak reference's callback has run.
pub(super) struct Call {
    pub(super) node: usize,
    pub(super) resurrects: bool,
}

pub(super) struct Program {
    pub(super) random: fastrand::Rng,
    pub(super) graph: Graph,
    pub(super) variables: Vec<Root>,
    /// A list of what finalizers have resurrected.
    pub(super) refuge: Rc<Root>,
    pub(super) calls: Journal<Call>,
}

/// The contents of a leaf.
pub(super) fn filler(node: usize, len: usize) -> Vec<u8> {
    let mut bytes = node.to_le_bytes().repeat(len.div_ceil(8));
    bytes.truncate(len);
    bytes
}

impl Program {
    pub(super) fn new<C: Collector>(m: Scope<'_, C>, seed: u64) -> Result<Self> {
        Ok(Self {
            random: fastrand::Rng::with_seed(seed),
            graph: Graph { variables: vec![None; VARIABLES], ..Graph::default() },
            variables: (0..VARIABLES).map(|_| m.root(Value::NULL)).collect(),
            refuge: Rc::new(m.root(m.list(&[])?)),
            calls: Journal::new(),
        })
    }

    pub(super) fn step<C: Collector>(&mut self, m: Scope<'_, C>) -> Outcome {
        let (edge, value) = if self.random.bool() { self.create(m)? } else { self.pick(m) };
        match self.random.u32(..100) {
            0..20 => self.assign(m, edge, value),
            20..22 => self.assign(m, None, Value::NULL),
            22..75 => self.store(m, edge, value)?,
            75..85 => self.shrink(m),
            85..93 => {
                let id = m.id(value)?;
                edge.inspect(|&node| assert_eq!(*self.graph.nodes[node].id.get_or_insert(id), id));
            }
            93..96 => {
                if let Some(saved) = self.refuge.get(m).as_list().unwrap().pop(m) {
                    let node = self.graph.refuge.pop();
                    self.assign(m, node, saved);
                }
            }
            // Garbage enough to start the collectors that have no nursery.
            96 => m.bytes(&vec![0; 1 << 20]).map(drop)?,
            _ => {}
        }
        Ok(())
    }

    fn assign<'m, C: Collector>(&mut self, m: Scope<'m, C>, edge: Edge, value: Value<'m>) {
        let variable = self.random.usize(..VARIABLES);
        self.graph.variables[variable] = edge;
        match self.random.bool() {
            true => self.variables[variable].set(m, value),
            false => self.variables[variable] = m.root(value),
        }
    }

    /// Something a few references, strong or weak, away from a variable.
    fn pick<'m, C: Collector>(&mut self, m: Scope<'m, C>) -> (Edge, Value<'m>) {
        let variable = self.random.usize(..VARIABLES);
        let mut place = (self.graph.variables[variable], self.variables[variable].get(m));
        while let (Some(node), value) = place
            && self.random.u32(..3) != 0
        {
            let node = &self.graph.nodes[node];
            let filled = (0..node.edges.len()).filter(|&index| node.edges[index].is_some());
            place = match (node.form, self.random.choice(filled.collect::<Vec<_>>())) {
                (Form::Weak(target), _) => match value.as_weak().unwrap().get(m) {
                    Some(value) => (Some(target), value),
                    None => break,
                },
                (_, Some(index)) => (node.edges[index], item(m, value, index)),
                (_, None) => break,
            };
        }
        place
    }

    fn create<'m, C: Collector>(&mut self, m: Scope<'m, C>) -> Result<(Edge, Value<'m>)> {
        let node = self.graph.nodes.len();
        let picks: Vec<_> = (0..self.random.usize(..4)).map(|_| self.pick(m)).collect();
        let (mut edges, mut values): (Vec<_>, Vec<_>) = picks.into_iter().unzip();
        // Now and then, an object too large for a size class, or for a nursery.
        let padding = match self.random.u32(..100) {
            0 => 4200,
            1..3 => self.random.usize(30..600),
            _ => 0,
        };
        let (form, value, pending) = match (self.random.u32(..12), edges.first()) {
            (0..2, _) => {
                let len = padding * 8 + self.random.usize(..40);
                edges.clear();
                (Form::Leaf(len), m.bytes(&filler(node, len))?, false)
            }
            (2, _) => (Form::Tuple, m.tuple(&values)?.into(), false),
            (3, _) => {
                let dict = m.dict_with_capacity(self.random.usize(..12))?;
                for (key, value) in (0..).zip(values) {
                    dict.insert(m, m.float(key.into())?, value)?;
                }
                (Form::Dict, dict.into(), false)
            }
            (4..6, Some(&Some(target))) => {
                let write = self.calls.writer();
                let call = Call { node, resurrects: false };
                edges.clear();
                let weak = m.weak_with_callback(values[0], move |_, _| write(call))?;
                (Form::Weak(target), weak.into(), true)
            }
            (choice, _) => {
                edges.resize(edges.len() + padding + 1, None);
                values.resize(edges.len(), Value::NULL);
                match choice {
                    ..8 => (Form::List, m.list(&values)?.into(), false),
                    8..10 => (Form::Instance, m.instance(&values)?.into(), false),
                    _ => (Form::Instance, self.finalizable(m, node, &values)?, true),
                }
            }
        };
        Ok((Some(self.graph.add(form, edges, pending)), value))
    }

    fn finalizable<'m, C: Collector>(
        &mut self,
        m: Scope<'m, C>,
        node: usize,
        fields: &[Value<'m>],
    ) -> Result<Value<'m>> {
        let (write, refuge) = (self.calls.writer(), Rc::clone(&self.refuge));
        let resurrects = self.random.u32(..5) == 0;
        let instance = m.instance_with_finalizer(fields, move |m, instance| {
            write(Call { node, resurrects });
            if resurrects {
                refuge.get(m).as_list().unwrap().push(m, instance).unwrap();
            }
        });
        instance.map(Value::from)
    }

    /// Puts a value in some container, in place of another or at its end.
    fn store<'m, C: Collector>(
        &mut self,
        m: Scope<'m, C>,
        edge: Edge,
        value: Value<'m>,
    ) -> Outcome {
        let (Some(node), holder) = self.pick(m) else { return Ok(()) };
        let edges = &mut self.graph.nodes[node].edges;
        let mut index = self.random.usize(..=2 * edges.len()).min(edges.len());
        match holder.view() {
            View::List(list) if index == edges.len() => list.push(m, value)?,
            View::List(list) => list.set(m, index, value)?,
            View::Dict(dict) => dict.insert(m, m.float(index as f64)?, value).map(drop)?,
            View::Instance(instance) => {
                index %= edges.len();
                instance.set(m, index, value)?;
            }
            _ => return Ok(()),
        }
        edges.resize(edges.len().max(index + 1), None);
        edges[index] = edge;
        Ok(())
    }

    /// Moves the last item of some container to a variable, which is how a program would hide an
    /// object from an incremental collection.
    fn shrink<C: Collector>(&mut self, m: Scope<'_, C>) {
        let (Some(node), holder) = self.pick(m) else { return };
        let last = match holder.view() {
            View::List(list) => list.pop(m),
            View::Dict(dict) => dict.iter(m).last().and_then(|(key, _)| dict.remove(m, key)),
            _ => None,
        };
        if let Some(value) = last {
            let edge = self.graph.nodes[node].edges.pop().unwrap();
            self.assign(m, edge, value);
        }
    }
}

fn item<'m, C: Collector>(m: Scope<'m, C>, holder: Value<'m>, index: usize) -> Value<'m> {
    match holder.view() {
        View::Tuple(tuple) => tuple.get(m, index).unwrap(),
        View::Dict(dict) => dict.get(m, m.float(index as f64).unwrap()).unwrap(),
        _ => at(m, holder, index),
    }
}
