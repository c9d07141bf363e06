//! The heap verifier.

use rustc_hash::FxHashSet;

use crate::collector::Collector;
use crate::state::State;
use crate::word::Word;

/// Panics unless every stored pointer leads to an object and is tagged as that object is, and
/// every count is right. Freed memory is poisoned too, so a stale pointer cannot look valid.
pub(crate) fn verify<C: Collector>(state: &State<C>) {
    let objects = state.objects(&|_| true);
    let valid: FxHashSet<Word> = objects.iter().map(|object| object.word()).collect();
    let is_valid = |word: Word| word.object().is_none() || valid.contains(&word);

    for object in &objects {
        for (index, word) in object.slots().map(|slot| slot.get()).enumerate() {
            let shape = object.header().shape();
            assert!(is_valid(word), "slot {index} of {shape:?} {object:x?} is stale: {word:x?}");
        }
    }
    let anchored = state.root_set.strong_words();
    for word in anchored.iter().copied().chain(state.root_set.weak_words()) {
        assert!(is_valid(word), "a side table has a stale pointer: {word:x?}");
    }

    let in_slots = objects.iter().flat_map(|object| object.slots()).map(|slot| slot.get());
    state.plan.verify_counts(&mut in_slots.chain(anchored));
}
