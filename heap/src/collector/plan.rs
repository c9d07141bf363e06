//! What the heap asks of a collector.

use crate::header::{Flags, Header};
use crate::object::Object;
use crate::options::Options;
use crate::root_set::{Root, RootSet};
use crate::space::{Permanent, Space};
use crate::stats::Generation;
use crate::word::Word;

/// What a collector has to say about one collection.
pub(crate) struct Outcome {
    pub(crate) generation: Generation,
    pub(crate) scanned: usize,
    pub(crate) unreachable: Option<usize>,
}

impl Outcome {
    pub(crate) fn traced(generation: Generation, scanned: usize) -> Self {
        Self { generation, scanned, unreachable: None }
    }
}

/// A collector's policy. The defaults suit a tracing collector with one generation.
///
/// A plan never runs the program's code. It queues callbacks in the [`RootSet`], and returns.
pub(crate) trait Plan: Sized {
    /// Whether references are counted.
    const COUNTS: bool = false;

    /// The generation that a request for each one covers.
    const GENERATIONS: [Generation; 3] = [Generation::Old; 3];

    /// `options` have been checked.
    fn new(options: &Options) -> Self;

    // Inside a scope, where nothing may be freed or moved.

    /// Allocates if that takes only a few instructions, and no new memory.
    fn allocate_fast(&mut self, header: Header) -> Option<Object>;

    /// Allocates, unless the kernel refuses.
    fn allocate(&mut self, header: Header) -> Option<Object>;

    /// The scope has loaded `word`.
    #[inline]
    fn hold(&mut self, _word: Word) {}

    /// A slot or a root has gained `word`.
    #[inline]
    fn retain(_word: Word) {}

    /// A new root, which retains `word`.
    #[inline]
    fn root(root_set: &RootSet, word: Word) -> Root {
        Self::retain(word);
        Root::new(&root_set.roots, word, Self::COUNTS)
    }

    /// A slot or a root has lost `word`.
    #[inline]
    fn release(&mut self, _word: Word) {}

    /// The write barrier: a slot of a guarded, mortal object has gained a mortal pointer.
    fn remember(&mut self, _object: Object, _index: usize) {}

    /// Entry `index` of the weak table is new.
    fn watch(&mut self, root_set: &mut RootSet, index: usize) {
        root_set.weaks.enrol(index);
    }

    /// An id for the object that `word` points to. `None` if memory ran out. The default suits a
    /// collector that moves old objects.
    fn id(&mut self, root_set: &mut RootSet, word: Word) -> Option<usize> {
        Some(root_set.assigned_id(word))
    }

    // At a safepoint.

    /// Frees what has no references left, and stops early if a finalizer falls due.
    fn reap(&mut self, _root_set: &mut RootSet) {}

    /// Whether the settings allow collections that the program did not ask for.
    fn is_automatic(&self) -> bool {
        true
    }

    /// The collection that should run now, if any.
    fn due(&self) -> Option<Generation>;

    /// `generation` is one of [`Plan::GENERATIONS`].
    fn collect(&mut self, root_set: &mut RootSet, generation: Generation) -> Outcome;

    /// Ends a collection, once its callbacks have run. Returns the containers resurrected.
    fn conclude(&mut self, _root_set: &mut RootSet) -> usize {
        0
    }

    /// Returns to the kernel the empty pages that were kept for reuse.
    fn trim(&mut self) {}

    /// Moves every object to the place where it will stay for good.
    fn prepare_freeze(&mut self, _root_set: &mut RootSet) {}

    /// Hands over the spaces, whose objects are now all permanent, and starts afresh.
    fn surrender(&mut self, permanent: &mut Permanent);

    /// Hides the objects from collections but leaves them mortal, if this collector can.
    fn freeze_mortal(&mut self, _sealing: bool) -> bool {
        false
    }

    /// Undoes [`Plan::freeze_mortal`].
    fn unfreeze(&mut self) {}

    // At any time.

    /// Takes out of the size the free cells that were set aside for [`Plan::allocate_fast`].
    fn recall(&mut self) {}

    /// The most new memory that a collection would need, were `more` bytes allocated first.
    fn copy_room(&self, _more: usize) -> usize {
        0
    }

    fn spaces(&self) -> impl IntoIterator<Item = &dyn Space>;

    fn size(&self) -> usize {
        self.spaces().into_iter().map(Space::size).sum()
    }

    /// The containers in a generation. `None` asks for those of [`Plan::freeze_mortal`].
    fn members(&self, generation: Option<Generation>) -> Vec<Object> {
        let mut members = Vec::new();
        for space in self.spaces().into_iter().filter(|_| generation.is_some()) {
            space.for_each_object(&mut |object| {
                let header = object.header();
                let age = match (header.has(Flags::TENURED), header.has(Flags::MATURE)) {
                    (false, _) => Generation::Young,
                    (true, false) => Generation::Middle,
                    (true, true) => Generation::Old,
                };
                let wanted = Some(Self::GENERATIONS[age as usize]) == generation;
                if wanted && header.is_tracked() && !header.has(Flags::PERMANENT) {
                    members.push(object);
                }
            });
        }
        members
    }

    /// Panics unless each mortal object's count is the number of `references` to it.
    fn verify_counts(&self, _references: &mut dyn Iterator<Item = Word>) {}
}
