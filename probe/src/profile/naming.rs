//! Turns stacks of addresses into stacks of names, and counts by function.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::binary::Binary;
use super::perf_map::PerfMaps;
use super::symbols::Symbols;
use super::totals::Interner;
use super::unwind::Site;
use super::{ByKind, Function, Named, Profile, Stack};

/// The outermost frame of a stack that could not be followed to its start.
pub const TRUNCATED: &str = "[outer frames missing]";

#[derive(Clone, Copy)]
struct Frame {
    name: usize,
    origin: Origin,
}

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Symbol { binary: usize },
    Offset { binary: usize },
    PerfMap,
    Nothing,
}

pub(super) struct Naming<'a> {
    binaries: &'a [Binary],
    perf_maps: PerfMaps,
    symbols: FxHashMap<usize, Symbols>,
    known: FxHashMap<Site, Frame>,
    names: Interner<String>,
    stacks: FxHashMap<Vec<usize>, ByKind>,
    /// By name and by the name of the binary: every program has its own `main`.
    functions: FxHashMap<(usize, Option<&'a str>), Function>,
    script_functions: FxHashMap<usize, ByKind>,
    /// Faults in functions that have no symbol, by binary.
    nameless: BTreeMap<usize, ByKind>,
}

impl<'a> Naming<'a> {
    pub(super) fn new(binaries: &'a [Binary], perf_maps: PerfMaps) -> Self {
        let (symbols, known, names, stacks, functions, script_functions, nameless) =
            Default::default();
        Self {
            binaries,
            perf_maps,
            symbols,
            known,
            names,
            stacks,
            functions,
            script_functions,
            nameless,
        }
    }

    /// Counts `faults` for `sites`, which has the innermost first.
    pub(super) fn add(&mut self, process: &str, sites: &[Site], faults: ByKind) {
        let frames: Vec<Frame> = sites.iter().map(|&site| self.frame(site)).collect();
        let Some(&Frame { name, origin }) = frames.first() else { return };
        let binary = match origin {
            Origin::Symbol { binary } | Origin::Offset { binary } => {
                Some(self.binaries[binary].name())
            }
            Origin::PerfMap | Origin::Nothing => None,
        };
        let function = self.functions.entry((name, binary)).or_insert_with(|| Function {
            name: self.names.values[name].clone(),
            binary: binary.map(str::to_owned),
            faults: ByKind::default(),
        });
        function.faults += faults;
        if let Origin::Offset { binary } = origin {
            *self.nameless.entry(binary).or_default() += faults;
        }
        if let Some(script) = frames.iter().find(|frame| frame.origin == Origin::PerfMap) {
            *self.script_functions.entry(script.name).or_default() += faults;
        }
        let calls = frames.iter().rev().map(|frame| frame.name);
        let stack = [self.names.intern(process)].into_iter().chain(calls).collect();
        *self.stacks.entry(stack).or_default() += faults;
    }

    fn frame(&mut self, site: Site) -> Frame {
        if let Some(&frame) = self.known.get(&site) {
            return frame;
        }
        let (name, origin) = match site {
            Site::Binary { binary, address } => {
                let file = &self.binaries[binary];
                let symbols = self.symbols.entry(binary).or_insert_with(|| Symbols::of(file));
                match symbols.name(address) {
                    Some(name) => (name, Origin::Symbol { binary }),
                    None => {
                        let start = symbols.start_of_function(address);
                        (format!("{}+{start:#x}", file.name()), Origin::Offset { binary })
                    }
                }
            }
            Site::Generated { process, address } => match self.perf_maps.name(process, address) {
                Some(name) => (name, Origin::PerfMap),
                None => ("[generated code]".to_owned(), Origin::Nothing),
            },
            Site::Vdso => ("[vdso]".to_owned(), Origin::Nothing),
            Site::Unknown => ("[unknown]".to_owned(), Origin::Nothing),
            Site::Truncated => (TRUNCATED.to_owned(), Origin::Nothing),
            Site::Lost => ("[stack lost]".to_owned(), Origin::Nothing),
        };
        let frame = Frame { name: self.names.intern(&name), origin };
        self.known.insert(site, frame);
        frame
    }

    pub(super) fn into_profile(self) -> Profile {
        let notes = self.missing_symbols();
        let frames = self.names.values;
        let mut functions: Vec<_> = self.functions.into_values().collect();
        functions.sort_by_cached_key(|it| (it.faults.rank(), it.name.clone(), it.binary.clone()));
        let named = |(name, faults): (usize, _)| Named { name: frames[name].clone(), faults };
        let mut script_functions: Vec<_> = self.script_functions.into_iter().map(named).collect();
        script_functions.sort_by_cached_key(|named| (named.faults.rank(), named.name.clone()));
        let stack = |(frames, faults)| Stack { frames, faults };
        let mut stacks: Vec<_> = self.stacks.into_iter().map(stack).collect();
        stacks.sort_by_key(|stack| stack.faults.rank());
        Profile { notes, functions, script_functions, frames, stacks, ..Profile::default() }
    }

    /// Names each binary that hides a tenth of the copies.
    fn missing_symbols(&self) -> Vec<String> {
        let copies: u64 = self.functions.values().map(|function| function.faults.copies()).sum();
        let hiding = self.nameless.iter().filter(|(_, faults)| faults.copies() > copies / 10);
        let note = |binary: &Binary| match binary.file {
            None => format!("{} could not be opened, so its functions have no names.", binary.path),
            Some(_) => format!(
                "{} is stripped, so its functions are shown by address. Install its debug symbols \
                 (a -dbg, -dbgsym or -debuginfo package), and profile again.",
                binary.path
            ),
        };
        hiding.map(|(&binary, _)| note(&self.binaries[binary])).collect()
    }
}
