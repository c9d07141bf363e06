//! Running one test for every collector, and at every pace of collection.

use std::cell::RefCell;
use std::env;
use std::ops::Range;
use std::rc::Rc;

use coldfork_heap::{
    Collector, Generation, Heap, Options, Root, Scope, Setting, Thresholds, Value,
};

/// Makes eight tests of each generic function. With `paced`, each runs on a heap of each [`Pace`].
macro_rules! for_every_collector {
    (paced: $($test:ident),* $(,)?) => {
        $(for_every_collector!(@module $test crate::matrix::at_every_pace);)*
    };
    ($($test:ident),* $(,)?) => {
        $(for_every_collector!(@module $test crate::matrix::once);)*
    };
    (@module $test:ident $run:path) => {
        mod $test {
            for_every_collector!(@tests $test $run:
                refcount Refcount, marksweep MarkSweep, semispace SemiSpace,
                generation Generational, hybrid Hybrid, markcompact MarkCompact,
                minimark MiniMark, incminimark IncMiniMark);
        }
    };
    (@tests $test:ident $run:path: $($name:ident $collector:ident),*) => {
        $(#[test]
        fn $name() {
            $run(super::$test::<coldfork_heap::collector::$collector>);
        })*
    };
}

pub(crate) type Outcome = coldfork_heap::Result<()>;

pub(crate) const MIB: usize = 1 << 20;

/// When collections happen, besides those that a test asks for.
#[derive(Clone, Copy, PartialEq, Debug)]
pub(crate) enum Pace {
    Automatic,
    Never,
    Always,
}

impl Pace {
    pub(crate) const ALL: [Self; 3] = [Self::Automatic, Self::Never, Self::Always];

    /// A heap under the verifier, with settings so small that a short test sees many collections.
    pub(crate) fn heap<C: Collector>(self) -> Heap<C> {
        self.heap_with(|_| {})
    }

    pub(crate) fn heap_with<C: Collector>(self, configure: impl FnOnce(&mut Options)) -> Heap<C> {
        let has = |setting: Setting| setting.applies_to(C::KIND);
        let mut heap = heap_with(|options| {
            options.verify = true;
            options.stress = self == Self::Always;
            options.thresholds = has(Setting::Thresholds).then_some(Thresholds([8, 2, 2]));
            options.nursery_size = has(Setting::NurserySize).then_some(1024);
            options.marking_step = has(Setting::MarkingStep).then_some(64);
            configure(options);
        });
        if self == Self::Never {
            heap.disable();
        }
        heap
    }
}

pub(crate) fn at_every_pace<C: Collector>(test: fn(Heap<C>) -> Outcome) {
    for pace in Pace::ALL {
        println!("collecting: {pace:?}");
        test(pace.heap()).unwrap();
    }
}

pub(crate) fn once(test: fn() -> Outcome) {
    test().unwrap();
}

pub(crate) fn heap_with<C: Collector>(configure: impl FnOnce(&mut Options)) -> Heap<C> {
    let mut options = Options::default();
    configure(&mut options);
    Heap::with_options(&options).unwrap()
}

/// The first `count` seeds, or those that `COLDFORK_TEST_SEEDS=FROM..TO` asks for.
pub(crate) fn seeds(count: u64) -> Range<u64> {
    let Ok(range) = env::var("COLDFORK_TEST_SEEDS") else { return 0..count };
    let (from, to) = range.split_once("..").expect("COLDFORK_TEST_SEEDS is FROM..TO");
    from.parse().unwrap()..to.parse().unwrap()
}

/// Takes every live object through each space that its collector has.
pub(crate) fn age<C: Collector>(heap: &mut Heap<C>) {
    for generation in Generation::ALL.repeat(2) {
        heap.collect(generation);
    }
}

/// The containers that are not frozen, garbage included.
pub(crate) fn containers<C: Collector>(heap: &mut Heap<C>) -> usize {
    heap.mutate(|m| Generation::ALL.iter().map(|&generation| m.objects(generation).len()).sum())
}

/// An item of a list, or a field of an instance.
pub(crate) fn at<'m, C: Collector>(m: Scope<'m, C>, holder: Value<'m>, index: usize) -> Value<'m> {
    let item = holder.as_list().map(|list| list.get(m, index));
    item.unwrap_or_else(|| holder.as_instance().unwrap().get(m, index)).unwrap()
}

pub(crate) fn address<C: Collector>(heap: &mut Heap<C>, root: &Root) -> usize {
    heap.mutate(|m| root.get(m).address().unwrap())
}

/// A list of `count` dicts of about 200 bytes each, made in many scopes.
pub(crate) fn records<C: Collector>(heap: &mut Heap<C>, count: u32) -> coldfork_heap::Result<Root> {
    let all = heap.mutate(|m| m.list_with_capacity(count as usize).map(|list| m.root(list)))?;
    for number in 0..count {
        heap.mutate(|m| {
            let links = m.list(&[number.into(), m.float(number.into())?])?;
            let name = m.str(&format!("record {number}"))?;
            let record = m.dict(&[(m.str("name")?, name), (m.str("links")?, links.into())])?;
            all.get(m).as_list().unwrap().push(m, record)
        })?;
    }
    Ok(all)
}

/// Reads and checks all that [`records`] made.
pub(crate) fn read_records<C: Collector>(heap: &mut Heap<C>, all: &Root) {
    for number in 0..heap.mutate(|m| all.get(m).as_list().unwrap().len()) {
        heap.mutate(|m| {
            let record = at(m, all.get(m), number).as_dict().unwrap();
            let name = record.get_str(m, "name").unwrap();
            assert_eq!(name.as_str(), Some(format!("record {number}").as_str()));
            let links = record.get_str(m, "links").unwrap();
            assert_eq!(at(m, links, 1).as_float(), Some(number as f64));
        });
    }
}

/// Where finalizers and callbacks tell a test that they ran.
pub(crate) struct Journal<T>(Rc<RefCell<Vec<T>>>);

impl<T> Journal<T> {
    pub(crate) fn new() -> Self {
        Self(Rc::default())
    }

    pub(crate) fn writer(&self) -> impl Fn(T) + use<T> {
        let entries = Rc::clone(&self.0);
        move |entry| entries.borrow_mut().push(entry)
    }

    pub(crate) fn take(&self) -> Vec<T> {
        self.0.take()
    }
}
