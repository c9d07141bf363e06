//! What a forked child does to the pages that it inherited, as the kernel sees it.

use std::ops::Range;

use coldfork_heap::collector::Refcount;
use coldfork_heap::{Collector, CollectorKind, Generation, Heap, Root, Value};

use crate::matrix::{Journal, Outcome, age, at, read_records, records};
use crate::process::{forbidding, in_child, private_pages, resident_pages};

for_every_collector!(
    a_worker_copies_no_immortal_page,
    reading_a_frozen_heap_copies_it_only_where_references_are_counted,
    collecting_an_unfrozen_heap_unshares_it,
    collections_neither_read_nor_write_immortal_pages,
    a_write_to_a_frozen_object_copies_one_page,
    a_worker_leaves_inherited_finalizers_alone,
);

const RECORDS: u32 = 20_000;

/// Makes cycles, of which some live for a while, with references into the inherited `all`.
fn serve<C: Collector>(heap: &mut Heap<C>, all: &Root) -> Outcome {
    let recent = heap.mutate(|m| m.list(&[Value::NULL; 100]).map(|list| m.root(list)))?;
    for request in 0..5000 {
        heap.mutate(|m| {
            let record = at(m, all.get(m), request);
            m.id(record)?;
            let cycle = m.list(&[record, m.weak(record)?.into(), m.str("response")?])?;
            cycle.push(m, cycle)?;
            recent.get(m).as_list().unwrap().set(m, request % 100, cycle)
        })?;
    }
    age(heap);
    Ok(())
}

/// The pages of `inherited` that this process still shares.
fn shared(inherited: &[Range<usize>]) -> usize {
    resident_pages(inherited) - private_pages(inherited)
}

fn a_worker_copies_no_immortal_page<C: Collector>() -> Outcome {
    let mut heap = Heap::<C>::new();
    let all = records(&mut heap, RECORDS)?;
    heap.freeze_immortal();
    let inherited = heap.pages();
    let resident = resident_pages(&inherited);
    in_child(|| {
        heap.after_fork();
        read_records(&mut heap, &all);
        serve(&mut heap, &all)?;
        assert_eq!((private_pages(&inherited), shared(&inherited)), (0, resident));
        Ok(())
    });
    Ok(())
}

fn reading_a_frozen_heap_copies_it_only_where_references_are_counted<C: Collector>() -> Outcome {
    let mut heap = Heap::<C>::new();
    let all = records(&mut heap, RECORDS)?;
    heap.freeze();
    let inherited = heap.pages();
    in_child(|| {
        age(&mut heap);
        assert_eq!(private_pages(&inherited), 0, "collections leave frozen objects alone");
        read_records(&mut heap, &all);
        match C::KIND {
            CollectorKind::Refcount => assert!(private_pages(&inherited) > 9 * shared(&inherited)),
            _ => assert_eq!(private_pages(&inherited), 0),
        }
        Ok(())
    });
    Ok(())
}

fn collecting_an_unfrozen_heap_unshares_it<C: Collector>() -> Outcome {
    let mut heap = Heap::<C>::new();
    // With nothing dead below them, `markcompact` would leave the records where they are.
    heap.disable();
    heap.mutate(|m| m.str("garbage").map(drop))?;
    let _all = records(&mut heap, RECORDS)?;
    let inherited = heap.pages();
    in_child(|| {
        let before = shared(&inherited);
        heap.collect(Generation::Old);
        // A nursery is left as it was, until it is filled again.
        heap.mutate(|m| (0..2 * RECORDS).try_for_each(|_| m.bytes(&[0; 100]).map(drop)))?;
        assert!(shared(&inherited) < before / 2, "{} of {before}", shared(&inherited));
        Ok(())
    });
    Ok(())
}

fn collections_neither_read_nor_write_immortal_pages<C: Collector>() -> Outcome {
    let mut heap = Heap::<C>::new();
    let all = records(&mut heap, RECORDS)?;
    let _finalizable = heap.mutate(|m| {
        m.instance_with_finalizer(&[m.weak(all.get(m))?.into()], |_, _| {}).map(|it| m.root(it))
    })?;
    heap.freeze_immortal();
    let inherited = heap.pages();
    in_child(|| {
        heap.disable();
        let kept = heap.mutate(|m| {
            let record = at(m, all.get(m), 7);
            m.id(record)?;
            m.list(&[record]).and_then(|cycle| cycle.push(m, cycle))?;
            m.tuple(&[record, m.weak(record)?.into()]).map(|it| m.root(it))
        })?;
        forbidding(&inherited, || {
            age(&mut heap);
            drop(kept);
            age(&mut heap);
        });
        read_records(&mut heap, &all);
        Ok(())
    });
    Ok(())
}

fn a_write_to_a_frozen_object_copies_one_page<C: Collector>() -> Outcome {
    let mut heap = Heap::<C>::new();
    let all = records(&mut heap, RECORDS)?;
    heap.freeze_immortal();
    let inherited = heap.pages();
    in_child(|| {
        heap.mutate(|m| all.get(m).as_list().unwrap().set(m, 9000, m.str("the child's")?))?;
        age(&mut heap);
        heap.mutate(|m| assert_eq!(at(m, all.get(m), 9000).as_str(), Some("the child's")));
        assert_eq!(private_pages(&inherited), 1);
        Ok(())
    });
    read_records(&mut heap, &all);
    Ok(())
}

fn a_worker_leaves_inherited_finalizers_alone<C: Collector>() -> Outcome {
    let (mut heap, journal) = (Heap::<C>::new(), Journal::new());
    let finalizable = |heap: &mut Heap<C>, name| {
        let write = journal.writer();
        heap.mutate(|m| {
            m.instance_with_finalizer(&[], move |_, _| write(name)).map(|it| m.root(it))
        })
    };
    let inherited = finalizable(&mut heap, "inherited")?;
    in_child(|| {
        heap.after_fork();
        heap.mutate(|m| inherited.set(m, Value::NULL));
        drop(finalizable(&mut heap, "own")?);
        age(&mut heap);
        assert_eq!(journal.take(), ["own"]);
        Ok(())
    });
    drop(heap);
    assert_eq!(journal.take(), ["inherited"]);
    Ok(())
}

#[test]
fn trimming_leaves_a_child_no_empty_pages_to_copy() -> Outcome {
    let mut heap = Heap::<Refcount>::new();
    drop(records(&mut heap, 10_000)?);
    heap.collect(Generation::Old);
    let kept = resident_pages(&heap.pages());
    heap.trim();
    assert!(resident_pages(&heap.pages()) < kept / 10, "of {kept}");
    Ok(())
}

#[test]
fn without_sealing_new_objects_copy_the_pages_whose_holes_they_fill() -> Outcome {
    for sealing in [true, false] {
        let mut heap = Heap::<Refcount>::new();
        let all = records(&mut heap, RECORDS)?;
        heap.mutate(|m| {
            let all = all.get(m).as_list().unwrap();
            (0..all.len()).step_by(10).try_for_each(|index| all.set(m, index, Value::NULL))
        })?;
        heap.set_sealing(sealing);
        heap.freeze_immortal();
        let inherited = heap.pages();
        in_child(|| {
            let _more = records(&mut heap, RECORDS / 10)?;
            let copied = private_pages(&inherited);
            assert!(if sealing { copied == 0 } else { copied > shared(&inherited) }, "{copied}");
            Ok(())
        });
    }
    Ok(())
}
