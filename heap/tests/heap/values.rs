//! The conformance suite, part one: values keep their contents, whatever the collector does.

use coldfork_heap::{Collector, Error, Heap, Kind, Value, View};

use crate::matrix::{Outcome, age, at};

for_every_collector!(paced:
    scalars_keep_their_values,
    leaves_of_every_size_keep_their_bytes,
    lists_grow_and_shrink,
    dicts_agree_with_an_association_list,
    dict_keys_go_by_kind_and_content,
    bad_indexes_keys_and_sizes_are_errors,
);

fn scalars_keep_their_values<C: Collector>(mut heap: Heap<C>) -> Outcome {
    let ints = [0, -1, (1 << 62) - 1, 1 << 62, -(1 << 62), -(1 << 62) - 1, i64::MAX, i64::MIN];
    let root = heap.mutate(|m| {
        let list = m.list(&[Value::NULL, true.into(), false.into(), m.float(-0.5)?])?;
        for leaf in [m.str("")?, m.str("naïve\0")?, m.bytes(&[255, 0])?] {
            list.push(m, leaf)?;
        }
        ints.iter().try_for_each(|&n| list.push(m, m.int(n)?)).map(|()| m.root(list))
    })?;
    age(&mut heap);
    heap.mutate(|m| {
        let mut expected = vec![View::Null, View::Bool(true), View::Bool(false), View::Float(-0.5)];
        expected.extend([View::Str(""), View::Str("naïve\0"), View::Bytes(&[255, 0])]);
        expected.extend(ints.map(View::Int));
        let found: Vec<_> = root.get(m).as_list().unwrap().iter(m).map(Value::view).collect();
        assert_eq!(found, expected);
        assert_eq!(at(m, root.get(m), 6).as_str(), None);
    });
    Ok(())
}

fn leaves_of_every_size_keep_their_bytes<C: Collector>(mut heap: Heap<C>) -> Outcome {
    // Either side of each size at which some space changes its method.
    let edges = [256, 4088, 32 << 10, 128 << 10, 1 << 20].map(|edge| edge - 33..edge + 9);
    let sizes = (0..50).chain(edges.into_iter().flat_map(|range| range.step_by(8)));
    let contents = |size: usize| fastrand::Rng::with_seed(size as u64).u8(..);
    let mut roots = Vec::new();
    for size in sizes {
        let bytes = vec![contents(size); size];
        let root = heap.mutate(|m| m.bytes(&bytes).and(m.bytes(&bytes)).map(|it| m.root(it)))?;
        roots.push((bytes, root));
    }
    age(&mut heap);
    for (bytes, root) in roots {
        assert!(heap.mutate(|m| root.get(m).as_bytes() == Some(&bytes)), "{}", bytes.len());
    }
    Ok(())
}

fn lists_grow_and_shrink<C: Collector>(mut heap: Heap<C>) -> Outcome {
    let root = heap.mutate(|m| m.list(&[]).map(|list| m.root(list)))?;
    for batch in 0..20 {
        heap.mutate(|m| {
            let list = root.get(m).as_list().unwrap();
            (0..300).try_for_each(|n| list.push(m, m.float(f64::from(batch * 300 + n))?))
        })?;
    }
    age(&mut heap);
    heap.mutate(|m| {
        let list = root.get(m).as_list().unwrap();
        assert!(list.iter(m).map(Value::as_float).eq((0..6000).map(|n| Some(f64::from(n)))));
        assert_eq!(list.pop(m).and_then(Value::as_float), Some(5999.0));
        list.truncate(m, 1);
        list.truncate(m, 9);
        assert_eq!((list.len(), list.get(m, 1)), (1, None));
        assert!(list.pop(m).is_some() && list.pop(m).is_none());
    });
    age(&mut heap);
    assert_eq!(heap.census().get(Kind::Float).objects, 0);
    Ok(())
}

fn dicts_agree_with_an_association_list<C: Collector>(mut heap: Heap<C>) -> Outcome {
    let mut random = fastrand::Rng::with_seed(1);
    let root = heap.mutate(|m| m.dict(&[]).map(|dict| m.root(dict)))?;
    let mut expected: Vec<(String, i64)> = Vec::new();
    // It fills and drains twice, so it crosses between small and large in both directions.
    for (round, inserts) in [90, 5, 70, 2].into_iter().flat_map(|share| [share; 25]).enumerate() {
        heap.mutate(|m| {
            let dict = root.get(m).as_dict().unwrap();
            for _ in 0..40 {
                let key = format!("key {}", random.u32(..120));
                let position = expected.iter().position(|entry| entry.0 == key);
                let before = position.map(|position| expected[position].1);
                assert_eq!(dict.get_str(m, &key).and_then(Value::as_int), before);
                let old = if random.u32(..100) < inserts {
                    match position {
                        Some(position) => expected[position].1 = round as i64,
                        None => expected.push((key.clone(), round as i64)),
                    }
                    dict.insert(m, m.str(&key)?, round as u32)?
                } else {
                    expected.retain(|entry| entry.0 != key);
                    dict.remove(m, m.str(&key)?)
                };
                assert_eq!((old.and_then(Value::as_int), dict.len()), (before, expected.len()));
            }
            let keys = Vec::from_iter((0..130).map(|number| format!("key {number}")));
            let keys = Vec::from_iter(keys.iter().map(String::as_str));
            assert!(
                dict.get_strs(m, &keys)
                    == Vec::from_iter(keys.iter().map(|it| dict.get_str(m, it)))
            );
            let found = dict.iter(m).map(|(key, value)| (key.as_str(), value.as_int()));
            assert!(found.eq(expected.iter().map(|(key, n)| (Some(key.as_str()), Some(*n)))));
            Ok(())
        })?;
    }
    Ok(())
}

fn dict_keys_go_by_kind_and_content<C: Collector>(mut heap: Heap<C>) -> Outcome {
    heap.mutate(|m| {
        let keys = || -> coldfork_heap::Result<_> {
            let pair = m.tuple(&[m.str("1")?, 1.into()])?.into();
            let leaves = [m.float(1.0)?, m.str("1")?, m.bytes(b"1")?, m.int(i64::MAX)?];
            Ok([[Value::NULL, true.into(), 1.into(), pair], leaves].concat())
        };
        for dict in [m.dict(&[])?, m.dict_with_capacity(100)?] {
            for (key, number) in keys()?.into_iter().zip(0..) {
                assert_eq!(dict.insert(m, key, number)?, None);
            }
            for (key, number) in keys()?.into_iter().zip(0..) {
                assert_eq!(dict.get(m, key), Some(number.into()));
            }
        }
        Ok(())
    })
}

fn bad_indexes_keys_and_sizes_are_errors<C: Collector>(mut heap: Heap<C>) -> Outcome {
    heap.mutate(|m| {
        let (list, dict) = (m.list_with_capacity(4)?, m.dict(&[])?);
        assert!(matches!(list.set(m, 0, 1), Err(Error::OutOfRange { index: 0, len: 0, .. })));
        assert!(matches!(m.instance(&[])?.set(m, usize::MAX, 1), Err(Error::OutOfRange { .. })));

        for key in [list.into(), Value::from(m.tuple(&[list.into()])?)] {
            assert!(matches!(
                dict.insert(m, key, 1),
                Err(Error::InvalidKey { kind: Kind::List, .. })
            ));
            assert_eq!((dict.get(m, key), dict.remove(m, key)), (None, None));
        }
        for capacity in [1 << 37, 1 << 61, usize::MAX] {
            assert!(matches!(m.list_with_capacity(capacity), Err(Error::OutOfMemory { .. })));
            assert!(matches!(m.dict_with_capacity(capacity), Err(Error::OutOfMemory { .. })));
        }
        Ok(())
    })
}
