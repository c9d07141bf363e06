//! `refcount` beside CPython: the same random programs must see the same objects die at the same
//! operations, and the same generation counts.

use std::env;
use std::io::Write;
use std::process::{Command, Stdio};
use std::rc::Rc;

use coldfork_heap::{Generation, Heap, Root, Scope, Thresholds, Value};

use crate::matrix::{Journal, Outcome, heap_with, seeds};

const VARIABLES: usize = 16;

/// What an operation does with its variables `x` and `y`. `cpython.py` numbers them alike.
#[derive(Clone, Copy, PartialEq, Debug)]
enum Code {
    New,
    /// An object whose finalizer resurrects it, at the head of a chain.
    NewPhoenix,
    Copy,
    Link,
    Follow,
    Drop,
    /// Takes that chain.
    Rescue,
    Weak,
    Collect,
}

#[derive(Clone, Copy, Debug)]
struct Operation {
    code: Code,
    x: usize,
    y: usize,
    /// A field, or a generation.
    field: usize,
}

struct Program {
    thresholds: Thresholds,
    operations: Vec<Operation>,
}

#[derive(PartialEq, Debug)]
struct Effect {
    /// What `collect` returned.
    found: i64,
    counts: Vec<i64>,
    /// The operations that made the objects finalized and, negated, the weak references called.
    calls: Vec<i64>,
}

#[test]
fn finalizers_run_in_the_same_order_and_counts_agree() {
    // In program 101, the order in which a dead cycle lets go of older objects shows.
    let programs = seeds(40).chain([101]).map(|seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let thresholds = Thresholds([random.usize(1..12), random.usize(..4), random.usize(..4)]);
        Program::random(&mut random, thresholds, Code::Link)
    });
    compare(&programs.collect::<Vec<_>>(), |_| {});
}

/// CPython makes tuples to make and clear weak references, which disturbs its first count. So
/// these programs collect only when they say so.
#[test]
fn weak_references_call_back_at_the_same_operations() {
    // In program 73, a weak reference dies just after its target, whose finalizer is waiting.
    let programs = seeds(40).chain([73]).map(|seed| {
        Program::random(&mut fastrand::Rng::with_seed(seed), Thresholds([0, 10, 10]), Code::Weak)
    });
    compare(&programs.collect::<Vec<_>>(), |effect| {
        effect.counts[0] = 0;
        effect.calls.sort_unstable();
    });
}

fn compare(programs: &[Program], blur: fn(&mut Effect)) {
    let Some(effects) = run_on_cpython(programs) else { return };
    let mut effects = effects.into_iter();
    let mut calls = 0;
    for (number, program) in programs.iter().enumerate() {
        for (step, mut ours) in program.run().into_iter().enumerate() {
            let mut theirs = effects.next().unwrap();
            blur(&mut ours);
            blur(&mut theirs);
            assert_eq!(
                ours, theirs,
                "program {number}, step {step}: {:?}",
                program.operations[step]
            );
            calls += ours.calls.len();
        }
    }
    assert!(calls > 100 * programs.len());
}

fn run_on_cpython(programs: &[Program]) -> Option<Vec<Effect>> {
    let Some(python) = env::var_os("COLDFORK_TEST_PYTHON") else {
        assert!(env::var_os("CI").is_none(), "COLDFORK_TEST_PYTHON must name CPython 3.12 or 3.13");
        let _ = writeln!(
            std::io::stderr(),
            "SKIPPED: set COLDFORK_TEST_PYTHON to CPython 3.12 or 3.13"
        );
        return None;
    };
    let mut command = Command::new(python);
    command.args(["-I", "-c", include_str!("cpython.py")]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let text = programs.iter().map(Program::text).collect::<Vec<_>>().join("\n\n");
    child.stdin.take().unwrap().write_all(text.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success());

    let effect = |line: &str| {
        let numbers: Vec<i64> = line.split(' ').map(|number| number.parse().unwrap()).collect();
        Effect { found: numbers[0], counts: numbers[1..4].into(), calls: numbers[4..].into() }
    };
    Some(String::from_utf8(output.stdout).unwrap().lines().map(effect).collect())
}

impl Program {
    fn random(random: &mut fastrand::Rng, thresholds: Thresholds, extra: Code) -> Self {
        let mut operations = Vec::new();
        for _ in 0..1500 {
            let code = match random.u32(..100) {
                0..25 => Code::New,
                25..28 => Code::NewPhoenix,
                28..32 => Code::Copy,
                32..75 => Code::Link,
                75..83 => Code::Follow,
                83..85 => Code::Rescue,
                85..97 => extra,
                _ => Code::Collect,
            };
            let [x, y] = [(); 2].map(|()| random.usize(..VARIABLES));
            let field = random.usize(..if code == Code::Collect { 3 } else { 2 });
            // CPython would collect between the allocation and the assignment, and we after both.
            if matches!(code, Code::New | Code::NewPhoenix | Code::Rescue) {
                operations.push(Operation { code: Code::Drop, x, y, field });
            }
            operations.push(Operation { code, x, y, field });
        }
        Self { thresholds, operations }
    }

    fn text(&self) -> String {
        let line = |it: &Operation| format!("\n{} {} {} {}", it.code as u8, it.x, it.y, it.field);
        self.thresholds.to_string().replace(',', " ")
            + &self.operations.iter().map(line).collect::<String>()
    }

    fn run(&self) -> Vec<Effect> {
        let mut heap: Heap = heap_with(|options| options.thresholds = Some(self.thresholds));
        let machine = heap.mutate(|m| Machine {
            variables: [(); VARIABLES].map(|()| m.root(Value::NULL)),
            refuge: Rc::new(m.root(Value::NULL)),
            calls: Journal::new(),
        });
        let effect = |(&operation, tag): (&Operation, i64)| {
            heap.mutate(|m| machine.execute(m, operation, tag)).unwrap();
            let found = (operation.code == Code::Collect)
                .then(|| heap.collect(Generation::ALL[operation.field]).unreachable.unwrap());
            let counts = heap.counts().map(|count| count as i64).into();
            Effect { found: found.unwrap_or(0) as i64, counts, calls: machine.calls.take() }
        };
        self.operations.iter().zip(1..).map(effect).collect()
    }
}

struct Machine {
    variables: [Root; VARIABLES],
    refuge: Rc<Root>,
    calls: Journal<i64>,
}

impl Machine {
    fn execute(
        &self,
        m: Scope<'_>,
        Operation { code, x, y, field }: Operation,
        tag: i64,
    ) -> Outcome {
        let (x, y) = (&self.variables[x], &self.variables[y]);
        let (write, refuge) = (self.calls.writer(), Rc::clone(&self.refuge));
        match (code, x.get(m).as_instance(), y.get(m).as_instance()) {
            (Code::New | Code::NewPhoenix, ..) => {
                let node = m.instance_with_finalizer(&[Value::NULL; 3], move |m, node| {
                    write(tag);
                    if code == Code::NewPhoenix {
                        node.set(m, 2, refuge.get(m)).unwrap();
                        refuge.set(m, node);
                    }
                });
                x.set(m, node?);
            }
            (Code::Copy, ..) => x.set(m, y.get(m)),
            (Code::Link, Some(holder), _) => holder.set(m, field, y.get(m))?,
            (Code::Follow, _, Some(holder)) => x.set(m, holder.get(m, field).unwrap()),
            (Code::Drop, ..) => x.set(m, Value::NULL),
            (Code::Rescue, ..) => {
                x.set(m, refuge.get(m));
                refuge.set(m, Value::NULL);
            }
            (Code::Weak, _, Some(target)) => {
                x.set(m, m.weak_with_callback(target, move |_, _| write(-tag))?);
            }
            _ => {}
        }
        Ok(())
    }
}
