//! Heaps that are very deep, full, or badly configured.

use std::thread;

use coldfork_heap::{
    Collector, CollectorKind, Error, Generation, Heap, Kind, Options, OptionsError, Root, Setting,
    Thresholds, Value,
};

use crate::matrix::{MIB, Outcome, heap_with};
use crate::process::{in_child, limit_address_space};

for_every_collector!(
    a_chain_of_ten_million_is_collected_on_a_small_stack,
    a_full_heap_gives_an_error_and_recovers,
    garbage_alone_never_reaches_the_limit,
    garbage_of_every_size_fits_the_least_limit_and_leaves_nothing,
    memory_that_the_kernel_refuses_is_an_error,
    a_heap_that_outgrows_its_address_space_gives_an_error_and_recovers,
);

/// Puts `count` instances at the front of the chain in `head`.
fn lengthen<C: Collector>(heap: &mut Heap<C>, head: &Root, count: usize) -> Outcome {
    heap.mutate(|m| {
        (0..count).try_for_each(|_| m.instance(&[head.get(m)]).map(|it| head.set(m, it)))
    })
}

fn a_chain_of_ten_million_is_collected_on_a_small_stack<C: Collector>() -> Outcome {
    let test = || {
        let mut heap = Heap::<C>::new();
        heap.disable();
        // With counts, a ring is freed by other code than a chain is.
        for ring in
            [false, true].into_iter().filter(|ring| !ring || C::KIND == CollectorKind::Refcount)
        {
            let [head, tail] =
                heap.mutate(|m| m.instance(&[Value::NULL]).map(|it| [m.root(it), m.root(it)]))?;
            (0..100).try_for_each(|_| lengthen(&mut heap, &head, 100_000))?;
            heap.collect(Generation::Old);
            assert!(heap.size() > 160_000_000);
            if ring {
                heap.mutate(|m| tail.get(m).as_instance().unwrap().set(m, 0, head.get(m)))?;
            }
            drop((head, tail));
            heap.collect(Generation::Old);
            assert_eq!(heap.census().get(Kind::Instance).objects, 0);
        }
        Ok(())
    };
    thread::Builder::new().stack_size(128 << 10).spawn(test).unwrap().join().unwrap()
}

fn a_full_heap_gives_an_error_and_recovers<C: Collector>() -> Outcome {
    let mut heap =
        heap_with::<C>(|options| (options.heap_limit, options.verify) = (Some(MIB), true));
    let head = heap.mutate(|m| m.root(Value::NULL));
    for _ in 0..2 {
        let error = (0..1000).find_map(|_| lengthen(&mut heap, &head, 1000).err()).unwrap();
        assert!(matches!(error, Error::HeapLimit { limit: MIB, .. }), "{error}");
        assert!((MIB * 9 / 10..=MIB + (32 << 10)).contains(&heap.size()), "{}", heap.size());
        heap.mutate(|m| head.set(m, Value::NULL));
        // The first refusal may be what brings on the collection.
        lengthen(&mut heap, &head, 5000).or_else(|_| lengthen(&mut heap, &head, 5000))?;
    }
    let at_once = heap.mutate(|m| m.list_with_capacity(MIB).err());
    assert!(matches!(at_once, Some(Error::HeapLimit { .. })));
    Ok(())
}

fn garbage_alone_never_reaches_the_limit<C: Collector>() -> Outcome {
    let mut heap = heap_with::<C>(|options| options.heap_limit = Some(MIB));
    (0..20_000).try_for_each(|round| {
        let ballast = vec![0; if round % 100 == 0 { 50_000 } else { 3000 }];
        heap.mutate(|m| m.list(&[m.bytes(&ballast)?]).and_then(|cycle| cycle.push(m, cycle)))
    })
}

fn garbage_of_every_size_fits_the_least_limit_and_leaves_nothing<C: Collector>() -> Outcome {
    let mut heap = heap_with::<C>(|options| options.heap_limit = Some(64 << 10));
    let latest = heap.mutate(|m| m.root(Value::NULL));
    for len in 0..500 {
        heap.mutate(|m| {
            m.list(&vec![m.bytes(&vec![0; 8 * len])?; len]).map(|it| latest.set(m, it))
        })?;
    }
    drop(latest);
    heap.collect(Generation::Old);
    assert_eq!(heap.size(), 0);
    Ok(())
}

fn memory_that_the_kernel_refuses_is_an_error<C: Collector>() -> Outcome {
    in_child(|| {
        let mut heap = Heap::<C>::new();
        limit_address_space(128 * MIB);
        let refused = heap.mutate(|m| m.list_with_capacity(64 * MIB).err());
        assert!(matches!(refused, Some(Error::OutOfMemory { .. })));
        heap.mutate(|m| m.str("still usable").map(drop))
    });
    Ok(())
}

fn a_heap_that_outgrows_its_address_space_gives_an_error_and_recovers<C: Collector>() -> Outcome {
    for (room, collects) in [(100, true), (170, false), (300, true)] {
        in_child(|| {
            let mut heap = Heap::<C>::new();
            let head = heap.mutate(|m| m.root(Value::NULL));
            limit_address_space(room * MIB);
            let grow = |heap: &mut Heap<C>| {
                heap.mutate(|m| {
                    (0..100).try_for_each(|len| {
                        let link = m.instance(&[head.get(m), m.bytes(&[0; 5000][..50 * len])?]);
                        link.map(|it| head.set(m, it))
                    })
                })
            };
            if !collects {
                heap.disable();
            }
            let error = (0..10_000).find_map(|_| grow(&mut heap).err()).unwrap();
            assert!(matches!(error, Error::OutOfMemory { .. }), "{error}");
            assert!(heap.size() > room * MIB / 12, "only {} bytes fit", heap.size());
            heap.collect(Generation::Old);

            heap.mutate(|m| head.set(m, Value::NULL));
            heap.collect(Generation::Old);
            assert_eq!(heap.census().get(Kind::Instance).objects, 0);
            grow(&mut heap)?;
            heap.freeze_immortal();
            Ok(())
        });
    }
    Ok(())
}

#[test]
fn a_setting_that_the_collector_lacks_or_cannot_take_is_refused_by_name() {
    let refusal = |collector: &str, configure: fn(&mut Options)| {
        let mut options = Options::default();
        configure(&mut options);
        options.check(collector.parse().unwrap()).unwrap_err()
    };
    assert_eq!(
        refusal("minimark", |it| it.marking_step = Some(4096)).to_string(),
        "the minimark collector has no marking step (a setting of incminimark)"
    );
    assert!(matches!(
        refusal("hybrid", |it| it.thresholds = Some(Thresholds::default())),
        OptionsError::Unsupported { setting: Setting::Thresholds, .. }
    ));
    assert_eq!(
        refusal("semispace", |it| it.growth_factor = Some(f64::NAN)).to_string(),
        "the growth factor must be above 1 and at most 100, not NaN"
    );
    assert!(matches!(
        refusal("generation", |it| it.nursery_size = Some(usize::MAX)),
        OptionsError::OutOfRange { setting: Setting::NurserySize, .. }
    ));
    assert!(
        "boehm".parse::<CollectorKind>().unwrap_err().to_string().contains("refcount, marksweep")
    );
    for text in ["", "1,2,3,4", "-1", "7e2"] {
        assert!(text.parse::<Thresholds>().is_err(), "{text}");
    }
}
