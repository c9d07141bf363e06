//! The model: a graph that forgets nothing, and knows only what is reachable.

/// An index into [`Graph::nodes`], or else null.
pub(super) type Edge = Option<usize>;

#[derive(Clone, Copy, PartialEq, Debug)]
pub(super) enum Form {
    /// Bytes, of this length.
    Leaf(usize),
    Tuple,
    List,
    /// Its keys are the positions of its edges.
    Dict,
    Instance,
    Weak(usize),
}

#[derive(Debug)]
pub(super) struct Node {
    pub(super) form: Form,
    pub(super) edges: Vec<Edge>,
    /// Has a finalizer, or a callback, that this process has yet to run.
    pub(super) pending: bool,
    /// Was unreachable at some safepoint, and so may have been found dead.
    pub(super) doomed: bool,
    pub(super) immortal: bool,
    pub(super) id: Option<u64>,
}

#[derive(Default)]
pub(super) struct Graph {
    pub(super) nodes: Vec<Node>,
    pub(super) variables: Vec<Edge>,
    /// What finalizers have resurrected.
    pub(super) refuge: Vec<usize>,
}

impl Graph {
    pub(super) fn add(&mut self, form: Form, edges: Vec<Edge>, pending: bool) -> usize {
        self.nodes.push(Node { form, edges, pending, doomed: false, immortal: false, id: None });
        self.nodes.len() - 1
    }

    /// For each node, whether the program can reach it.
    pub(super) fn reachable(&self) -> Vec<bool> {
        self.spread(Vec::new())
    }

    /// For each node, whether a full collection must leave it.
    pub(super) fn retained(&self) -> Vec<bool> {
        self.spread((0..self.nodes.len()).filter(|&node| self.nodes[node].immortal).collect())
    }

    fn spread(&self, mut stack: Vec<usize>) -> Vec<bool> {
        stack.extend(self.variables.iter().flatten().chain(&self.refuge));
        let mut reached = vec![false; self.nodes.len()];
        while let Some(node) = stack.pop() {
            if !std::mem::replace(&mut reached[node], true) {
                stack.extend(self.nodes[node].edges.iter().flatten());
            }
        }
        reached
    }
}
