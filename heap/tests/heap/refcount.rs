//! The controls that only `refcount` has. `cpython.rs` covers its schedule and its order of deaths.

use coldfork_heap::Generation::{Middle, Old, Young};
use coldfork_heap::collector::Phase;
use coldfork_heap::{Heap, Root, Thresholds, Value};

use crate::matrix::{Journal, Outcome, containers, heap_with, read_records, records};

fn drop_a_cycle(heap: &mut Heap) -> Outcome {
    heap.mutate(|m| m.list(&[]).and_then(|cycle| cycle.push(m, cycle)))
}

/// A container so large that a search for cycles no longer counts on the cache.
fn ballast(heap: &mut Heap) -> coldfork_heap::Result<Root> {
    heap.mutate(|m| m.list_with_capacity(2 << 20).map(|list| m.root(list)))
}

#[test]
fn the_phases_of_a_collection_are_those_of_the_textbook() -> Outcome {
    let mut heap: Heap = Heap::new();
    let _variables = heap.mutate(|m| {
        let (a, b) = (m.list(&[1.into()])?, m.list(&[m.str("a")?])?);
        let c = m.list(&[a.into(), b.into()])?;
        let e = m.instance(&[Value::NULL])?;
        e.set(m, 0, m.instance(&[e.into()])?).map(|()| [a, b, c, c].map(|list| m.root(list)))
    })?;
    let phases = heap.explain(Young).into_iter();
    let phases: Vec<(_, Vec<_>)> = phases
        .map(|it| (it.phase, it.objects.iter().map(|tally| tally.gc_refs).collect()))
        .collect();
    let expected = [
        (Phase::CountsCopied, vec![2, 2, 2, 1, 1]),
        (Phase::InternalSubtracted, vec![1, 1, 2, 0, 0]),
        (Phase::Unreachable, vec![0, 0]),
        (Phase::Garbage, vec![0, 0]),
    ];
    assert_eq!(phases, expected);
    assert_eq!(containers(&mut heap), 3);
    Ok(())
}

#[test]
fn an_object_dies_with_its_last_reference_and_is_finalized_before_weak_references_clear() -> Outcome
{
    let (mut heap, journal) = (<Heap>::new(), Journal::new());
    heap.disable();
    let (finalized, cleared) = (journal.writer(), journal.writer());
    let (last, _weak) = heap.mutate(|m| {
        let object = m.instance_with_finalizer(&[], move |_, _| finalized("finalized"))?;
        let (holder, root) = (m.list(&[object.into(); 2])?, m.root(object));
        assert_eq!(
            (m.ref_count(object), m.ref_count(holder), m.ref_count(1)),
            (Some(3), Some(0), None)
        );
        m.weak_with_callback(object, move |_, _| cleared("cleared"))
            .map(|weak| (root, m.root(weak)))
    })?;
    heap.mutate(|m| assert_eq!(m.ref_count(last.get(m)), Some(1)));
    heap.mutate(|m| last.set(m, Value::NULL));
    assert_eq!((journal.take(), heap.stats().collections), (vec!["finalized", "cleared"], 0));
    Ok(())
}

#[test]
fn survivors_move_up_one_generation() -> Outcome {
    let mut heap: Heap = Heap::new();
    let root = heap.mutate(|m| m.list(&[]).map(|list| m.root(list)))?;
    for (collected, next) in [(Young, Middle), (Young, Middle), (Middle, Old), (Old, Old)] {
        heap.collect(collected);
        heap.mutate(|m| assert_eq!(m.objects(next), [root.get(m)]));
    }
    Ok(())
}

#[test]
fn a_generation_large_enough_to_be_sorted_is_collected_exactly() -> Outcome {
    let mut heap: Heap = heap_with(|options| options.verify = true);
    heap.disable();
    let immortal = records(&mut heap, 100)?;
    heap.set_sealing(false);
    heap.freeze_immortal();
    let _ballast = ballast(&mut heap)?;
    let all = records(&mut heap, 5000)?;
    (0..1000).try_for_each(|_| drop_a_cycle(&mut heap))?;
    assert_eq!(heap.collect(Old).unreachable, Some(1000));
    assert_eq!(containers(&mut heap), 10_002);
    read_records(&mut heap, &immortal);
    read_records(&mut heap, &all);
    Ok(())
}

#[test]
fn beside_a_large_heap_a_set_of_any_length_is_collected_exactly() -> Outcome {
    let mut heap: Heap = Heap::new();
    heap.disable();
    let _ballast = ballast(&mut heap)?;
    for len in (0..40).chain([70_001]) {
        heap.collect(Middle);
        let cycles = (0..len).map(|_| {
            heap.mutate(|m| {
                m.list_with_capacity(1).and_then(|it| it.push(m, it).map(|()| m.root(it)))
            })
        });
        let cycles = cycles.collect::<Result<Vec<_>, _>>()?;
        let kept: Vec<_> = cycles.into_iter().step_by(3).collect();
        assert_eq!(heap.collect(Middle).unreachable, Some(len - kept.len()));
    }
    Ok(())
}

#[test]
fn a_first_threshold_of_zero_outlasts_enable() -> Outcome {
    let mut heap: Heap = Heap::new();
    assert_eq!(heap.thresholds(), Thresholds([700, 10, 10]));
    heap.set_thresholds(Thresholds([0, 10, 10]));
    heap.enable();
    (0..2000).try_for_each(|_| drop_a_cycle(&mut heap))?;
    assert_eq!((heap.is_enabled(), heap.counts()), (true, [2000, 0, 0]));
    assert_eq!(heap.collect(Young).unreachable, Some(2000));
    Ok(())
}

#[test]
fn frozen_objects_can_die_and_thaw_but_immortal_ones_do_neither() -> Outcome {
    let mut heap: Heap = Heap::new();
    let root = heap.mutate(|m| m.list(&[]).map(|list| m.root(list)))?;
    drop_a_cycle(&mut heap)?;
    heap.freeze();
    assert_eq!((heap.freeze_count(), heap.counts()), (2, [0; 3]));
    drop(root);
    assert_eq!((heap.collect(Old).unreachable, heap.freeze_count()), (Some(0), 1));
    heap.unfreeze();
    assert_eq!(heap.collect(Middle).unreachable, Some(0));
    assert_eq!(heap.collect(Old).unreachable, Some(1));

    let root = heap.mutate(|m| m.list(&[]).map(|list| m.root(list)))?;
    heap.freeze_immortal();
    heap.mutate(|m| assert_eq!(m.ref_count(root.get(m)), None));
    drop(root);
    heap.unfreeze();
    heap.collect(Old);
    assert_eq!(heap.freeze_count(), 1);
    Ok(())
}

#[test]
fn a_large_frozen_heap_does_not_put_off_full_collections() -> Outcome {
    let mut heap: Heap = Heap::new();
    let _frozen = records(&mut heap, 20_000)?;
    heap.collect(Old);
    heap.freeze();
    heap.after_fork();
    heap.set_thresholds(Thresholds([10, 1, 1]));
    let _few = records(&mut heap, 100)?;
    assert!(heap.stats().full_collections > 0);
    Ok(())
}
