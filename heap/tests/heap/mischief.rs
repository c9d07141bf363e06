//! Seeded random programs that do all that the safe API allows and a careful program would not.
//!
//! They panic in scopes, finalizers and destructors, forget roots, dig up garbage with the leak
//! tools, run into the heap's limit, and freeze halfway through a collection. No model could say
//! what dies when, so the verifier is the judge, with strings that show when they are damaged.

use std::any::Any;
use std::cell::RefCell;
use std::collections::HashSet;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;
use std::{mem, thread};

use coldfork_heap::{Collector, Error, Generation, Heap, Result, Root, Scope, Value, View};
use fastrand::Rng;

use crate::matrix::{Outcome, Pace, seeds};

for_every_collector!(no_safe_program_corrupts_the_heap);

fn no_safe_program_corrupts_the_heap<C: Collector>() -> Outcome {
    for seed in seeds(4) {
        for pace in Pace::ALL {
            println!("seed {seed}, collecting: {pace:?}");
            let limit = (seed % 2 == 1).then_some(256 << 10);
            let mut heap = pace.heap_with::<C>(|options| options.heap_limit = limit);
            let mut program = Program { random: Rng::with_seed(seed), roots: Rc::default() };
            for _ in 0..600 {
                surviving(|| heap.mutate(|m| program.run(m)));
                surviving(|| program.control(&mut heap));
            }
            surviving(|| drop(heap));
        }
    }
    Ok(())
}

/// What the program's own panics carry. Any other is the heap's, or a failed assertion.
struct Deliberate;

fn surviving(work: impl FnOnce()) {
    match panic::catch_unwind(AssertUnwindSafe(work)) {
        Err(panic) if !panic.is::<Deliberate>() => panic::resume_unwind(panic),
        _ => {}
    }
}

struct Program {
    random: Rng,
    roots: Rc<RefCell<Vec<Root>>>,
}

/// What a finalizer or a callback captures: more of the program, and perhaps a root.
struct Sequel {
    program: Program,
    _root: Option<Root>,
}

impl Drop for Sequel {
    fn drop(&mut self) {
        self.program.drop_a_root();
        self.program.perhaps_panic();
    }
}

impl Sequel {
    fn run<'m, C: Collector>(mut self, m: Scope<'m, C>, argument: Value<'m>) {
        inspect(m, argument);
        if self.program.random.bool() {
            self.program.keep(m, argument);
        }
        self.program.run(m);
    }
}

impl Program {
    fn perhaps_panic(&mut self) {
        if self.random.u32(..20) == 0 && !thread::panicking() {
            panic::resume_unwind(Box::new(Deliberate));
        }
    }

    fn keep<'m, C: Collector>(&mut self, m: Scope<'m, C>, value: Value<'m>) {
        self.roots.borrow_mut().push(m.root(value));
        self.drop_a_root();
    }

    fn drop_a_root(&mut self) {
        let mut roots = self.roots.borrow_mut();
        if roots.len() > 8 {
            let index = self.random.usize(..roots.len());
            drop(roots.swap_remove(index));
        }
    }

    fn control<C: Collector>(&mut self, heap: &mut Heap<C>) {
        match self.random.u32(..300) {
            0 => heap.freeze_immortal(),
            1 => heap.freeze(),
            2 => heap.after_fork(),
            3..6 => heap.set_sealing(self.random.bool()),
            6..9 => heap.trim(),
            9..15 => heap.set_save_all(self.random.u32(..4) == 0),
            15..25 => drop(heap.take_garbage()),
            25..30 => drop(heap.census()),
            30..35 => {
                (heap as &mut dyn Any).downcast_mut().map(<Heap>::unfreeze);
            }
            35..45 => drop(heap.collect(Generation::Old)),
            45..60 => drop(heap.collect(Generation::Young)),
            60..150 => drop(heap.collect(Generation::Middle)),
            _ => {}
        }
    }

    fn run<C: Collector>(&mut self, m: Scope<'_, C>) {
        for _ in 0..self.random.usize(..5) {
            let result = self.step(m);
            assert!(matches!(result, Ok(()) | Err(Error::HeapLimit { .. })), "{result:?}");
        }
        self.perhaps_panic();
    }

    fn step<C: Collector>(&mut self, m: Scope<'_, C>) -> Outcome {
        let value = if self.random.bool() { self.create(m)? } else { self.pick(m) };
        match (self.random.u32(..100), self.pick(m).view()) {
            (0, _) => mem::forget(m.root(value)),
            (1..5, _) => inspect(m, value),
            (5..12, _) => drop(m.id(value)?),
            (12..20, View::List(list)) => list.truncate(m, list.len() / 2),
            (12..20, View::Dict(dict)) => drop(dict.remove(m, self.random.i32(0..20))),
            (40.., View::List(list)) => list.push(m, value)?,
            (40.., View::Dict(dict)) => drop(dict.insert(m, self.random.i32(0..20), value)?),
            (40.., View::Instance(it)) => it.set(m, self.random.usize(..it.len()), value)?,
            _ => self.keep(m, value),
        }
        Ok(())
    }

    /// Something near a root or, through the leak tools, near any object at all.
    fn pick<'m, C: Collector>(&mut self, m: Scope<'m, C>) -> Value<'m> {
        let rooted = self.random.choice(self.roots.borrow().iter()).map(|root| root.get(m));
        let mut value = rooted.unwrap_or_default();
        while self.random.bool() {
            let near = match self.random.usize(..40) {
                age @ 0..3 => m.objects(Generation::ALL[age]),
                3 => m.frozen_objects(),
                4 | 5 => m.referrers(value),
                6 => m.path_to(value).unwrap_or_default(),
                _ => neighbours(m, value),
            };
            value = self.random.choice(near).unwrap_or(value);
        }
        value
    }

    fn create<'m, C: Collector>(&mut self, m: Scope<'m, C>) -> Result<Value<'m>> {
        let len = match self.random.u32(..100) {
            0 => 4200,
            1..4 => self.random.usize(30..600),
            _ => self.random.usize(1..4),
        };
        let mut items = vec![Value::NULL; len];
        (items[0], items[len - 1]) = (self.pick(m), self.pick(m));
        Ok(match self.random.u32(..9) {
            0 => m.str(&"intact, ".repeat(len))?,
            1 => m.tuple(&items)?.into(),
            2 | 3 => m.list(&items)?.into(),
            4 => m.dict_with_capacity(len % 12)?.into(),
            5 => m.instance(&items)?.into(),
            6 => m.weak(items[0])?.into(),
            7 => {
                let sequel = self.sequel(m);
                m.weak_with_callback(items[0], move |m, it| sequel.run(m, it.into()))?.into()
            }
            _ => {
                let sequel = self.sequel(m);
                m.instance_with_finalizer(&items, move |m, it| sequel.run(m, it.into()))?.into()
            }
        })
    }

    fn sequel<C: Collector>(&mut self, m: Scope<'_, C>) -> Sequel {
        let program = Self { random: self.random.fork(), roots: Rc::clone(&self.roots) };
        Sequel { program, _root: (self.random.u32(..8) == 0).then(|| m.root(self.pick(m))) }
    }
}

fn neighbours<'m, C: Collector>(m: Scope<'m, C>, value: Value<'m>) -> Vec<Value<'m>> {
    let mut found = m.referents(value);
    found.extend(value.as_weak().and_then(|weak| weak.get(m)));
    found.retain(|it| it.address().is_some());
    found
}

/// Reads all that `start` leads to.
fn inspect<'m, C: Collector>(m: Scope<'m, C>, start: Value<'m>) {
    let (mut seen, mut stack) = (HashSet::new(), vec![start]);
    while let Some(value) = stack.pop() {
        if let View::Str(text) = value.view() {
            assert_eq!(text, "intact, ".repeat(text.len() / 8));
        } else if seen.insert(value) {
            stack.extend(neighbours(m, value));
        }
    }
}
