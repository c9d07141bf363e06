//! Prints each phase of one `refcount` collection, for this Python program:
//!
//! ```python
//! a = [1]; b = ['a']; c = [a, b]; d = c
//! e = Foo(); f = Foo(); e.x = f; f.x = e
//! del e, f
//! ```
//!
//! Run it with `cargo run -p coldfork-heap --example phases`.

use std::collections::HashMap;

use coldfork_heap::collector::Phase;
use coldfork_heap::{Generation, Heap, Result, Value};

fn main() -> Result<()> {
    let mut heap: Heap = Heap::new();
    let mut names = HashMap::new();

    // Variables are roots. `e` and `f` get none, which is what `del` leaves.
    let _variables = heap.mutate(|m| {
        let a = m.list(&[1.into()])?;
        let b = m.list(&[m.str("a")?])?;
        let c = m.list(&[a.into(), b.into()])?;
        let e = m.instance(&[Value::NULL])?;
        let f = m.instance(&[e.into()])?;
        e.set(m, 0, f)?;

        let objects: [Value; 5] = [a.into(), b.into(), c.into(), e.into(), f.into()];
        for (object, name) in objects.into_iter().zip(["[1]", "['a']", "[a, b]", "Foo e", "Foo f"])
        {
            names.insert(m.id(object)?, name);
        }
        Ok([a, b, c, c].map(|list| m.root(list)))
    })?;

    for snapshot in heap.explain(Generation::Young) {
        println!("{}", caption(snapshot.phase));
        for object in snapshot.objects {
            println!(
                "  {:<7} count {}  gc_refs {}",
                names[&object.id], object.count, object.gc_refs
            );
        }
    }
    Ok(())
}

fn caption(phase: Phase) -> &'static str {
    match phase {
        Phase::CountsCopied => "Copy each count to gc_refs:",
        Phase::InternalSubtracted => "Subtract the references from inside the generation:",
        Phase::Unreachable => "Set apart what nothing with gc_refs left leads to:",
        _ => "Run finalizers, and free what none of them resurrected:",
    }
}
