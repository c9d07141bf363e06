//! What sets each tracing collector apart.

use std::collections::HashSet;
use std::fs;

use coldfork_heap::Generation::{Middle, Old, Young};
use coldfork_heap::collector::{
    Generational, Hybrid, IncMiniMark, MarkCompact, MarkSweep, MiniMark, SemiSpace,
};
use coldfork_heap::{Collector, Generation, Heap, Result, Root, Value};

use crate::matrix::{MIB, Outcome, address, age, at, heap_with, read_records, records};
use crate::process::{forbidding, in_child, page_size, resident_pages, status_bytes};

fn blob<C: Collector>(heap: &mut Heap<C>, len: usize) -> Result<Root> {
    heap.mutate(|m| m.bytes(&vec![1; len]).map(|bytes| m.root(bytes)))
}

/// For each of `collections` in turn, whether it moved the object.
fn moves<C: Collector>(heap: &mut Heap<C>, root: &Root, collections: &[Generation]) -> Vec<bool> {
    let moved = |&generation| {
        let before = address(heap, root);
        heap.collect(generation);
        address(heap, root) != before
    };
    collections.iter().map(moved).collect()
}

#[test]
fn marksweep_moves_nothing_and_reuses_what_it_frees() -> Outcome {
    let mut heap = Heap::<MarkSweep>::new();
    let live = blob(&mut heap, 100)?;
    let dead = (0..50).map(|_| blob(&mut heap, 100)).collect::<Result<Vec<_>>>()?;
    let hole = address(&mut heap, &dead[0]);
    drop(dead);
    assert_eq!(moves(&mut heap, &live, &[Old; 3]), [false; 3]);
    let places: HashSet<_> =
        heap.mutate(|m| (0..200).map(|_| m.bytes(&[0; 100]).unwrap().address()).collect());
    assert!(places.contains(&Some(hole)));
    Ok(())
}

#[test]
fn semispace_returns_its_emptied_arena_to_the_kernel() {
    // In a process of its own, where no other test can map those addresses again.
    in_child(|| {
        let mut heap = Heap::<SemiSpace>::new();
        let live = blob(&mut heap, 100)?;
        drop(blob(&mut heap, 6 * MIB)?);
        let emptied = heap.pages();
        assert!(resident_pages(&emptied) * page_size() >= 6 * MIB);
        assert_eq!(moves(&mut heap, &live, &[Old]), [true]);
        assert_eq!(resident_pages(&emptied), 0);
        Ok(())
    });
}

#[test]
fn generation_leaves_old_objects_alone_in_a_minor_collection() {
    in_child(|| {
        let mut heap = Heap::<Generational>::new();
        let all = records(&mut heap, 20_000)?;
        assert_eq!(moves(&mut heap, &all, &[Old, Young]), [true, false]);
        let young = heap.mutate(|m| m.tuple(&[at(m, all.get(m), 5)]).map(|it| m.root(it)))?;

        // All of the old arena but its last page, where the survivor goes.
        let inside = address(&mut heap, &all);
        let mut old = heap.pages().into_iter().find(|range| range.contains(&inside)).unwrap();
        old.end -= page_size();
        let before = address(&mut heap, &young);
        assert_eq!(forbidding(&[old], || heap.collect(Young)).scanned_bytes, 8);
        assert_ne!(address(&mut heap, &young), before);
        read_records(&mut heap, &all);
        Ok(())
    });
}

#[test]
fn hybrid_stops_moving_large_and_long_lived_objects() -> Outcome {
    let mut heap = Heap::<Hybrid>::new();
    let large = blob(&mut heap, 100_000)?;
    assert_eq!(moves(&mut heap, &large, &[Young, Middle, Old]), [false; 3]);

    let small = blob(&mut heap, 100)?;
    let collections = [Young, Middle, Middle, Middle, Middle, Old, Old];
    assert_eq!(
        moves(&mut heap, &small, &collections),
        [true, true, true, true, false, false, false]
    );

    let _all = records(&mut heap, 5000)?;
    age(&mut heap);
    assert_eq!(heap.collect(Middle).scanned_bytes, 0, "only a full collection looks there");
    Ok(())
}

#[test]
fn markcompact_slides_objects_down_in_order() -> Outcome {
    let mut heap = Heap::<MarkCompact>::new();
    let [dead, first, gap, second] = [1000, 8, 1000, 8].map(|len| blob(&mut heap, len));
    let start = address(&mut heap, &dead?);
    drop(gap);
    heap.collect(Old);
    assert_eq!([address(&mut heap, &first?), address(&mut heap, &second?)], [start, start + 16]);
    Ok(())
}

#[test]
fn markcompact_peaks_at_one_and_a_half_times_what_is_live() {
    const LIVE: usize = 96 * MIB;
    in_child(|| {
        fs::write("/proc/self/clear_refs", "5").unwrap();
        let before = status_bytes("VmRSS");
        let mut heap = Heap::<MarkCompact>::new();
        // It outgrows its first arenas on the way, and then replaces everything twice.
        let mut live: Vec<_> = (0..LIVE / 4096).map(|_| blob(&mut heap, 4088)).collect();
        for index in (0..live.len()).cycle().take(2 * live.len()) {
            live[index] = blob(&mut heap, 4088);
        }
        assert!(heap.stats().full_collections > 8);
        // The bitmap and its totals take a thirty-second, and the roots a little.
        let (peak, bound) = (status_bytes("VmHWM") - before, LIVE * 3 / 2 * 33 / 32 + 8 * MIB);
        assert!((LIVE..bound).contains(&peak), "{} MiB", peak / MIB);
        Ok(())
    });
}

#[test]
fn minimark_moves_an_object_once_at_most() -> Outcome {
    let mut heap = Heap::<MiniMark>::new();
    let small = blob(&mut heap, 100)?;
    assert_eq!(moves(&mut heap, &small, &[Young, Young, Old, Old]), [true, false, false, false]);
    let large = blob(&mut heap, 100_000)?;
    assert_eq!(moves(&mut heap, &large, &[Young, Old]), [false; 2]);
    let finalizable =
        heap.mutate(|m| m.instance_with_finalizer(&[], |_, _| {}).map(|it| m.root(it)))?;
    assert_eq!(moves(&mut heap, &finalizable, &[Young, Old]), [false; 2]);
    Ok(())
}

#[test]
fn minimark_frees_a_young_large_object_in_a_minor_collection() -> Outcome {
    let mut heap = Heap::<MiniMark>::new();
    drop(blob(&mut heap, MIB)?);
    assert!(heap.collect(Young).freed_bytes >= MIB);
    Ok(())
}

#[test]
fn minimark_scans_one_card_of_a_large_array_for_one_write() -> Outcome {
    let mut heap = Heap::<MiniMark>::new();
    let array = heap.mutate(|m| m.list(&vec![Value::NULL; 100_000]).map(|list| m.root(list)))?;
    heap.collect(Young);
    heap.mutate(|m| array.get(m).as_list().unwrap().set(m, 54_321, m.str("young")?))?;
    assert_eq!(heap.collect(Young).scanned_bytes, 128 * 8);
    heap.mutate(|m| assert_eq!(at(m, array.get(m), 54_321).as_str(), Some("young")));
    Ok(())
}

#[test]
fn minimark_gives_a_young_object_the_id_of_its_future_address() -> Outcome {
    let mut heap = Heap::<MiniMark>::new();
    let young = blob(&mut heap, 100)?;
    let id = heap.mutate(|m| m.id(young.get(m)))?;
    assert_ne!(address(&mut heap, &young) as u64, id);
    heap.collect(Young);
    assert_eq!((address(&mut heap, &young) as u64, heap.mutate(|m| m.id(young.get(m)))?), (id, id));
    Ok(())
}

#[test]
fn incminimark_bounds_each_step() -> Outcome {
    const STEP: usize = 16 << 10;
    let mut heap = heap_with::<IncMiniMark>(|options| {
        (options.nursery_size, options.marking_step) = (Some(STEP), Some(STEP));
    });
    let (all, dead) = (records(&mut heap, 20_000)?, records(&mut heap, 20_000)?);
    heap.collect(Old);
    drop(dead);

    let mut steps = vec![heap.collect(Middle)];
    while steps.last().unwrap().generation != Old {
        steps.push(heap.collect(Middle));
    }
    // A step ends with the batch of 128 slots, or the page, in which its budget runs out.
    assert!(steps.iter().all(|step| step.scanned_bytes <= STEP + 128 * 8));
    assert!(steps.iter().all(|step| step.freed_bytes <= 4 * STEP + 8 * 20_001 + 8192));
    assert!(steps.iter().map(|step| step.scanned_bytes).sum::<usize>() > 50 * STEP);
    assert!(steps.iter().map(|step| step.freed_bytes).sum::<usize>() > heap.size() * 9 / 10);
    read_records(&mut heap, &all);
    Ok(())
}

#[test]
fn incminimark_finds_an_object_moved_behind_its_marking() -> Outcome {
    let mut heap = heap_with::<IncMiniMark>(|options| {
        (options.verify, options.marking_step) = (true, Some(4096));
    });
    let all = records(&mut heap, 2000)?;
    heap.collect(Old);
    // Each round swaps the ends of the list, one of which is scanned long before the other.
    let mut round = 0;
    while heap.collect(Middle).generation != Old || round % 2 == 1 {
        round += 1;
        heap.mutate(|m| {
            let list = all.get(m).as_list().unwrap();
            let (first, last) = (at(m, list.into(), 0), at(m, list.into(), 1999));
            list.set(m, 0, last).and(list.set(m, 1999, first))
        })?;
        assert!(round < 1000, "the collection never ended");
    }
    assert!(round > 10);
    read_records(&mut heap, &all);
    Ok(())
}
