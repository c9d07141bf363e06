//! The conformance suite, part two: lives, deaths, and the tools that watch them.

use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;

use coldfork_heap::Generation::{Old, Young};
use coldfork_heap::{Collector, Event, Heap, Kind, Root, Value};

use crate::matrix::{Journal, Outcome, age, at, containers};

for_every_collector!(paced:
    garbage_is_freed_and_the_rest_is_kept,
    old_objects_keep_the_young_ones_stored_in_them,
    weak_references_clear_and_call_back,
    a_dead_weak_reference_does_not_call_back,
    finalizers_run_once_and_see_intact_objects,
    a_finalizer_can_resurrect,
    a_panic_leaves_the_heap_sound,
    dropping_the_heap_runs_the_finalizers_left,
    ids_are_distinct_and_survive_moves_and_freezes,
    frozen_objects_can_change_and_be_frozen_again,
    a_frozen_list_that_grows_leaves_nothing_in_its_old_buffer,
    leak_tools_find_what_holds_an_object,
    save_all_keeps_the_garbage,
    observers_and_stats_see_each_collection,
    a_root_serves_only_its_own_heap,
);

fn garbage_is_freed_and_the_rest_is_kept<C: Collector>(mut heap: Heap<C>) -> Outcome {
    let mut rings = Vec::new();
    for number in 0..100 {
        rings.push(heap.mutate(|m| {
            let first = m.list(&[number.into()])?;
            first.push(m, m.instance(&[first.into()])?).map(|()| m.root(first))
        })?);
    }
    let kept: Vec<Root> = rings.into_iter().step_by(10).collect();
    heap.collect(Old);
    assert_eq!(containers(&mut heap), 20);
    for (root, number) in kept.iter().zip((0..).step_by(10)) {
        heap.mutate(|m| {
            assert_eq!(at(m, root.get(m), 0), number.into());
            assert_eq!(at(m, at(m, root.get(m), 1), 0), root.get(m));
        });
    }
    drop(kept);
    heap.collect(Old);
    assert_eq!(heap.census().iter().count(), 0);
    Ok(())
}

fn old_objects_keep_the_young_ones_stored_in_them<C: Collector>(mut heap: Heap<C>) -> Outcome {
    for len in [3, 1000, 10_000] {
        let root = heap.mutate(|m| m.list(&vec![Value::NULL; len]).map(|list| m.root(list)))?;
        age(&mut heap);
        for index in [0, len / 2, len - 1, 0] {
            heap.mutate(|m| root.get(m).as_list().unwrap().set(m, index, m.float(index as f64)?))?;
            heap.collect(Young);
        }
        age(&mut heap);
        for index in [0, len / 2, len - 1] {
            assert_eq!(heap.mutate(|m| at(m, root.get(m), index).as_float()), Some(index as f64));
        }
    }
    Ok(())
}

fn weak_references_clear_and_call_back<C: Collector>(mut heap: Heap<C>) -> Outcome {
    let journal = Journal::new();
    let write = journal.writer();
    let (target, weak) = heap.mutate(|m| {
        let target = m.str("target")?;
        let weak = m.weak_with_callback(target, move |m, weak| write(weak.get(m).is_none()));
        weak.map(|weak| (m.root(target), m.root(weak)))
    })?;
    age(&mut heap);
    heap.mutate(|m| assert_eq!(weak.get(m).as_weak().unwrap().get(m), Some(target.get(m))));
    assert_eq!(journal.take(), []);

    drop(target);
    age(&mut heap);
    heap.mutate(|m| assert_eq!(weak.get(m).as_weak().unwrap().get(m), None));
    assert_eq!(journal.take(), [true]);
    Ok(())
}

fn a_dead_weak_reference_does_not_call_back<C: Collector>(mut heap: Heap<C>) -> Outcome {
    let captured = Rc::new(());
    let held = Rc::clone(&captured);
    heap.mutate(|m| {
        let cycle = m.list(&[])?;
        cycle.push(m, cycle)?;
        cycle.push(m, m.weak_with_callback(cycle, move |_, _| panic!("called with {held:?}"))?)
    })?;
    heap.collect(Old);
    assert_eq!((containers(&mut heap), Rc::strong_count(&captured)), (0, 1));
    Ok(())
}

fn finalizers_run_once_and_see_intact_objects<C: Collector>(mut heap: Heap<C>) -> Outcome {
    let journal = Journal::new();
    heap.mutate(|m| {
        let ring = m.list(&[])?;
        for name in ["first", "second"] {
            let write = journal.writer();
            let fields = [m.str(name)?, ring.into(), m.weak(ring)?.into()];
            let member = m.instance_with_finalizer(&fields, move |m, member| {
                let [name, ring, weak] = [0, 1, 2].map(|field| at(m, member.into(), field));
                assert_eq!(ring.as_list().unwrap().len(), 2);
                assert_eq!(weak.as_weak().unwrap().get(m), None);
                write(name.as_str().unwrap().to_owned());
            })?;
            ring.push(m, member)?;
        }
        Ok(())
    })?;
    age(&mut heap);
    assert_eq!(journal.take(), ["first", "second"]);
    assert_eq!(containers(&mut heap), 0);
    Ok(())
}

fn a_finalizer_can_resurrect<C: Collector>(mut heap: Heap<C>) -> Outcome {
    let refuge = Rc::new(heap.mutate(|m| m.root(Value::NULL)));
    let target = Rc::clone(&refuge);
    heap.mutate(|m| {
        let fields = [m.str("still here")?, Value::NULL];
        let phoenix = m.instance_with_finalizer(&fields, move |m, it| target.set(m, it))?;
        phoenix.set(m, 1, phoenix)
    })?;
    age(&mut heap);
    heap.mutate(|m| {
        assert_eq!(at(m, refuge.get(m), 0).as_str(), Some("still here"));
        refuge.set(m, Value::NULL);
    });
    heap.collect(Old);
    assert_eq!(containers(&mut heap), 0);
    Ok(())
}

fn a_panic_leaves_the_heap_sound<C: Collector>(mut heap: Heap<C>) -> Outcome {
    let journal = Journal::new();
    let ring = heap.mutate(|m| {
        let (ring, write) = (m.list(&[])?, journal.writer());
        ring.push(m, m.instance_with_finalizer(&[ring.into()], |_, _| panic!("in a finalizer"))?)?;
        ring.push(m, m.instance_with_finalizer(&[ring.into()], move |_, _| write("next"))?)?;
        Ok(m.root(ring))
    })?;
    let in_scope = AssertUnwindSafe(|| heap.mutate(|m| panic!("{:?}", m.list(&[ring.get(m)]))));
    assert!(panic::catch_unwind(in_scope).is_err());
    drop(ring);
    assert!(panic::catch_unwind(AssertUnwindSafe(|| heap.collect(Old))).is_err());

    age(&mut heap);
    assert_eq!((journal.take(), containers(&mut heap)), (vec!["next"], 0));
    Ok(())
}

fn dropping_the_heap_runs_the_finalizers_left<C: Collector>(mut heap: Heap<C>) -> Outcome {
    let journal = Journal::new();
    let mut roots = Vec::new();
    for number in 0..3 {
        heap.freeze_immortal();
        let write = journal.writer();
        roots.push(heap.mutate(|m| {
            m.instance_with_finalizer(&[m.float(number.into())?], move |m, it| {
                write(at(m, it.into(), 0).as_float().unwrap());
            })
            .map(|instance| m.root(instance))
        })?);
    }
    drop(heap);
    assert_eq!(journal.take(), [0.0, 1.0, 2.0]);
    Ok(())
}

fn ids_are_distinct_and_survive_moves_and_freezes<C: Collector>(mut heap: Heap<C>) -> Outcome {
    let mut known = Vec::new();
    for round in 0..4 {
        heap.mutate(|m| {
            let large = m.bytes(&[0; 40_000])?;
            for value in
                [m.str("")?, m.tuple(&[])?.into(), m.list(&[])?.into(), large, round.into()]
            {
                m.id(m.str("garbage with an id")?)?;
                known.push((m.id(value)?, m.root(value)));
            }
            Ok(())
        })?;
        if round % 2 == 0 {
            age(&mut heap)
        } else {
            heap.freeze_immortal()
        }
        for (id, root) in &known {
            assert_eq!(heap.mutate(|m| m.id(root.get(m)))?, *id);
        }
    }
    known.sort_by_key(|(id, _)| *id);
    assert!(known.windows(2).all(|pair| pair[0].0 != pair[1].0));
    Ok(())
}

fn frozen_objects_can_change_and_be_frozen_again<C: Collector>(mut heap: Heap<C>) -> Outcome {
    let root = heap.mutate(|m| m.dict(&[]).map(|dict| m.root(dict)))?;
    for round in 0..12 {
        heap.set_sealing(round % 3 != 0);
        heap.freeze_immortal();
        assert_eq!((containers(&mut heap), heap.freeze_count()), (0, 1 + round as usize));
        heap.mutate(|m| {
            assert!(root.get(m).is_immortal());
            let entry = m.list(&[m.float(round.into())?])?;
            root.get(m).as_dict().unwrap().insert(m, round, entry).map(drop)
        })?;
        age(&mut heap);
    }
    heap.mutate(|m| {
        let found = root.get(m).as_dict().unwrap().iter(m).map(|(_, it)| at(m, it, 0).as_float());
        assert!(found.eq((0..12).map(|round| Some(f64::from(round)))));
        assert_eq!(m.frozen_objects().len(), 12);
    });
    Ok(())
}

fn a_frozen_list_that_grows_leaves_nothing_in_its_old_buffer<C: Collector>(
    mut heap: Heap<C>,
) -> Outcome {
    let root =
        heap.mutate(|m| m.list(&[]).and_then(|list| list.push(m, 0).map(|()| m.root(list))))?;
    heap.freeze_immortal();
    heap.mutate(|m| {
        let list = root.get(m).as_list().unwrap();
        (0..10).try_for_each(|_| list.push(m, m.tuple(&[])?)).map(|()| list.truncate(m, 0))
    })?;
    heap.collect(Old);
    assert_eq!(containers(&mut heap), 0);
    Ok(())
}

fn leak_tools_find_what_holds_an_object<C: Collector>(mut heap: Heap<C>) -> Outcome {
    let before = heap.census();
    let root = heap.mutate(|m| {
        let leak = m.str("leak")?;
        let detour = m.tuple(&[m.instance(&[leak])?.into()])?;
        let (top, cache) = (m.list(&[detour.into()])?, m.dict_with_capacity(20)?);
        cache.insert(m, 1, leak)?;
        top.push(m, cache).map(|()| m.root(top))
    })?;
    age(&mut heap);
    let growth = &heap.census() - &before;
    let kinds = [Kind::Str, Kind::Tuple, Kind::List, Kind::Dict, Kind::Instance];
    assert!(growth.iter().map(|(kind, row)| (kind, row.objects)).eq(kinds.map(|kind| (kind, 1))));
    assert_eq!(growth.get(Kind::Str).bytes, 16);

    heap.mutate(|m| {
        let (top, cache) = (root.get(m), at(m, root.get(m), 1));
        let leak = cache.as_dict().unwrap().get(m, 1).unwrap();
        assert_eq!(m.referents(cache), [1.into(), leak]);
        let mut holders: Vec<_> = m.referrers(leak).into_iter().map(Value::kind).collect();
        holders.sort();
        assert_eq!(holders, [Kind::Dict, Kind::Instance]);
        assert_eq!(m.path_to(leak), Some(vec![top, cache, leak]));
        assert_eq!(m.path_to(m.str("held by nothing")?), None);
        assert!(cache.is_tracked() && !leak.is_tracked());
        Ok(())
    })
}

fn save_all_keeps_the_garbage<C: Collector>(mut heap: Heap<C>) -> Outcome {
    heap.set_save_all(true);
    heap.mutate(|m| m.list(&[m.str("lost")?]).and_then(|cycle| cycle.push(m, cycle)))?;
    heap.collect(Old);
    let garbage = heap.take_garbage();
    assert_eq!(garbage.len(), 1);
    heap.mutate(|m| assert_eq!(at(m, garbage[0].get(m), 0).as_str(), Some("lost")));

    heap.set_save_all(false);
    drop(garbage);
    heap.collect(Old);
    assert_eq!(containers(&mut heap), 0);
    Ok(())
}

fn observers_and_stats_see_each_collection<C: Collector>(mut heap: Heap<C>) -> Outcome {
    heap.disable();
    heap.mutate(|m| m.list(&[m.bytes(&[0; 50_000])?]).and_then(|cycle| cycle.push(m, cycle)))?;
    let journal = Journal::new();
    heap.on_collection(journal.writer());
    let collection = heap.collect(Old);
    heap.clear_callbacks();
    heap.collect(Old);

    assert_eq!(journal.take(), [Event::Start(Old), Event::Stop(collection)]);
    assert!(collection.freed_bytes >= 50_000);
    let stats = heap.stats();
    assert_eq!((stats.collections, stats.full_collections), (2, 2));
    assert!(collection.pause <= stats.pause_max && stats.pause_max <= stats.pause_total);
    Ok(())
}

fn a_root_serves_only_its_own_heap<C: Collector>(mut heap: Heap<C>) -> Outcome {
    let foreign = Heap::<C>::new().mutate(|m| m.str("elsewhere").map(|text| m.root(text)))?;
    let read = AssertUnwindSafe(|| heap.mutate(|m| foreign.get(m).is_null()));
    assert!(panic::catch_unwind(read).is_err());
    let write = AssertUnwindSafe(|| heap.mutate(|m| foreign.set(m, 1)));
    assert!(panic::catch_unwind(write).is_err());
    Ok(())
}
