//! Tells what workers load for themselves from what they have gathered since.
//!
//! Both are new memory under a module that the parent lacks. But an import builds the same data in
//! every process, so whatever one has beyond the least of its siblings came later, and to preload
//! the module would not save it.

use rustc_hash::FxHashMap;

use super::names::{Name, Names};
use super::reading::Reading;
use crate::Cause;

/// An owner's pages differ by this much with the holes that its objects happened to fill.
const NOISE: u64 = 1 << 20;

pub(super) fn separate_growth(siblings: &mut [&mut Reading], names: &Names) {
    // For each large owner: the least that any holds, and how many hold that much.
    let mut least = FxHashMap::<Name, (u64, usize)>::default();
    for owner in siblings.iter().flat_map(|it| &it.python.owners) {
        if owner.cause == Cause::NotPreloaded && owner.share.bytes() > NOISE {
            let (bytes, holders) = least.entry(owner.name).or_insert((u64::MAX, 0));
            (*bytes, *holders) = (owner.share.bytes().min(*bytes), *holders + 1);
        }
    }
    for (&owner, (bytes, holders)) in &mut least {
        let module = names.module_of(owner);
        if siblings.iter().filter(|it| it.modules.contains(&module)).count() > *holders {
            *bytes = 0;
        }
    }
    for python in siblings.iter_mut().map(|it| &mut it.python) {
        for owner in python.owners.iter_mut().filter(|it| it.cause == Cause::NotPreloaded) {
            let Some(&(loaded, _)) = least.get(&owner.name) else { continue };
            let gathered = owner.share.bytes().saturating_sub(loaded);
            if gathered > NOISE {
                python.causes.entry(Cause::NotPreloaded).and_modify(|it| *it -= gathered);
                *python.causes.entry(Cause::NewMemory).or_default() += gathered;
                if gathered > loaded {
                    owner.cause = Cause::NewMemory;
                }
            }
        }
    }
}
