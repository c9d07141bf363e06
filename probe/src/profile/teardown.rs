//! Recognises an interpreter that has begun to exit.
//!
//! Its last collection copies the whole heap, for a moment. Counted as growth, that would make the
//! collector the verdict on every server that was stopped while it was sampled.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::binary::Binary;
use super::symbols::Symbols;
use super::unwind::Site;
use crate::Runtime;

const EXITS: [&str; 4] =
    ["Py_FinalizeEx", "Py_Exit", "rb_objspace_call_finalizer", "ruby_vm_destruct"];

/// From 3.13 CPython finalizes in a function that it does not export, which stands between these.
const AROUND_AN_EXIT: [&str; 2] = ["PyGC_Collect", "Py_RunMain"];

#[derive(Default)]
pub(super) struct Teardown {
    /// The addresses of the functions named above, by binary.
    functions: FxHashMap<usize, Vec<(Range<u64>, &'static str)>>,
}

impl Teardown {
    /// `sites` has the innermost frame first.
    pub(super) fn is_in(&mut self, sites: &[Site], binaries: &[Binary]) -> bool {
        let mut callees = [None; 2];
        sites.iter().any(|&site| {
            let name = self.name(site, binaries);
            let is_around =
                name == Some(AROUND_AN_EXIT[1]) && callees.contains(&Some(AROUND_AN_EXIT[0]));
            callees = [name, callees[0]];
            is_around || name.is_some_and(|name| EXITS.contains(&name))
        })
    }

    fn name(&mut self, site: Site, binaries: &[Binary]) -> Option<&'static str> {
        let Site::Binary { binary, address } = site else { return None };
        let functions = self.functions.entry(binary).or_insert_with(|| find(&binaries[binary]));
        functions.iter().find(|(range, _)| range.contains(&address)).map(|&(_, name)| name)
    }
}

fn find(binary: &Binary) -> Vec<(Range<u64>, &'static str)> {
    if !matches!(Runtime::among([binary.name()]), Runtime::CPython | Runtime::Ruby) {
        return Vec::new();
    }
    let symbols = Symbols::of(binary);
    let names = EXITS.into_iter().chain(AROUND_AN_EXIT);
    names.filter_map(|name| Some((symbols.addresses_of(name)?, name))).collect()
}
