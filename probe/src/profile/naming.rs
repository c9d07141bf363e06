//! Turns stacks of addresses into stacks of names, and counts by function.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::PathBuf;

use rustc_hash::FxHashMap;

use super::binary::Binary;
use super::cause::{self, Growth};
use super::data::{ByKind, Function, Named, Origin, Profile, Stack};
use super::interner::Interner;
use super::package;
use super::pattern::Pattern;
use super::perf_map::PerfMaps;
use super::symbols::Symbols;
use super::unwind::Site;
use crate::proc;
use crate::verdict::{Cause, Runtime};

/// The outermost frame of a stack that could not be followed to its start.
pub const TRUNCATED: &str = "[outer frames missing]";

#[derive(Clone, Copy)]
struct Frame {
    name: usize,
    source: Source,
}

#[derive(Clone, Copy, PartialEq)]
enum Source {
    Symbol { binary: usize },
    Offset { binary: usize, likely: Option<&'static str> },
    PerfMap,
    Nothing,
}

#[derive(Default)]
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
    runtime: Runtime,
    /// Bytes, by cause and by the name that is held responsible.
    growth: FxHashMap<(Cause, usize), u64>,
}

impl<'a> Naming<'a> {
    pub(super) fn new(binaries: &'a [Binary], perf_maps: PerfMaps) -> Self {
        let runtime = Runtime::among(binaries.iter().map(Binary::name));
        Self { binaries, perf_maps, runtime, ..Self::default() }
    }

    /// Counts `faults` for `sites`, which has the innermost first.
    pub(super) fn add(&mut self, process: &str, sites: &[Site], faults: ByKind) {
        let frames: Vec<Frame> = sites.iter().map(|&site| self.frame(site)).collect();
        let Some(&Frame { name, source }) = frames.first() else { return };
        let binary = match source {
            Source::Symbol { binary } | Source::Offset { binary, .. } => {
                Some(self.binaries[binary].name())
            }
            Source::PerfMap | Source::Nothing => None,
        };
        let function = self.functions.entry((name, binary)).or_insert_with(|| Function {
            name: self.names.values[name].clone(),
            binary: binary.map(str::to_owned),
            faults: ByKind::default(),
        });
        function.faults += faults;
        if let Source::Offset { binary, .. } = source {
            *self.nameless.entry(binary).or_default() += faults;
        }
        if let Some(script) = frames.iter().find(|frame| frame.source == Source::PerfMap) {
            *self.script_functions.entry(script.name).or_default() += faults;
        }
        let calls = frames.iter().rev().map(|frame| frame.name);
        let stack = [self.names.intern(process)].into_iter().chain(calls).collect();
        *self.stacks.entry(stack).or_default() += faults;
    }

    /// Counts `bytes` of private memory against the code in `sites` that the user can change.
    pub(super) fn add_growth(
        &mut self,
        sites: &[Site],
        growth: Growth,
        pattern: Option<Pattern>,
        bytes: u64,
    ) {
        let frames: Vec<Frame> = sites.iter().map(|&site| self.frame(site)).collect();
        let name = |frame: &Frame| match frame.source {
            Source::Symbol { .. } | Source::PerfMap => Some(&*self.names.values[frame.name]),
            Source::Offset { likely, .. } => likely,
            Source::Nothing => None,
        };
        let is_own = |frame: &&Frame| match frame.source {
            Source::Symbol { binary } | Source::Offset { binary, .. } => {
                !self.binaries[binary].is_libc()
            }
            Source::PerfMap | Source::Nothing => false,
        };
        let mut scripts = frames.iter().filter(|frame| frame.source == Source::PerfMap);
        // CPython's own import machinery is frozen into it.
        let script = scripts.find(|frame| !self.names.values[frame.name].contains(":<frozen "));
        let names = Vec::from_iter(frames.iter().map(name));
        let cause = cause::of(growth, &names, pattern, self.runtime);
        // What is loaded late is cured by an import, so it goes to the outermost module that did it.
        let loading = names.iter().rposition(|name| name.is_some_and(cause::is_loader));
        let loaded = &frames[..loading.filter(|_| cause == Cause::NotPreloaded).unwrap_or(0)];
        let is_module =
            |frame: &&Frame| name(frame).is_some_and(|it| it.starts_with("py::<module>"));
        let python = loaded.iter().rfind(is_module).or(script);
        if let Some(responsible) = python.or(frames.iter().find(is_own)).or(frames.first()) {
            *self.growth.entry((cause, responsible.name)).or_default() += bytes;
        }
    }

    fn frame(&mut self, site: Site) -> Frame {
        if let Some(&frame) = self.known.get(&site) {
            return frame;
        }
        let (name, source) = match site {
            Site::Binary { binary, address } => {
                let file = &self.binaries[binary];
                let symbols = self.symbols.entry(binary).or_insert_with(|| Symbols::of(file));
                match symbols.name(address) {
                    Some(name) => (name, Source::Symbol { binary }),
                    None => {
                        let start = symbols.start_of_function(address);
                        let likely = cause::by_neighbours(symbols, address);
                        (format!("{}+{start:#x}", file.name()), Source::Offset { binary, likely })
                    }
                }
            }
            Site::Generated { process, address } => match self.perf_maps.name(process, address) {
                Some(name) => (name, Source::PerfMap),
                None => ("[generated code]".to_owned(), Source::Nothing),
            },
            Site::Vdso => ("[vdso]".to_owned(), Source::Nothing),
            Site::Unknown => ("[unknown]".to_owned(), Source::Nothing),
            Site::Truncated => (TRUNCATED.to_owned(), Source::Nothing),
            Site::Lost => ("[stack lost]".to_owned(), Source::Nothing),
        };
        let frame = Frame { name: self.names.intern(&name), source };
        self.known.insert(site, frame);
        frame
    }

    pub(super) fn into_profile(self) -> Profile {
        let notes = self.missing_symbols();
        let frames = Vec::from_iter(self.names.values);
        let mut functions: Vec<_> = self.functions.into_values().collect();
        functions.sort_by_cached_key(|it| (it.faults.rank(), it.name.clone(), it.binary.clone()));
        let named = |(name, faults): (usize, _)| Named { name: frames[name].clone(), faults };
        let mut script_functions: Vec<_> = self.script_functions.into_iter().map(named).collect();
        script_functions.sort_by_cached_key(|named| (named.faults.rank(), named.name.clone()));
        let stack = |(frames, faults): (Vec<_>, _)| Stack { frames: frames.into(), faults };
        let mut stacks: Vec<_> = self.stacks.into_iter().map(stack).collect();
        stacks.sort_by_key(|stack| stack.faults.rank());
        let origin = |((cause, name), bytes): ((_, usize), _)| Origin {
            name: frames[name].clone(),
            cause,
            bytes,
        };
        let mut growth: Vec<_> = self.growth.into_iter().map(origin).collect();
        growth.sort_by_cached_key(|it| (Reverse(it.bytes), it.name.clone(), it.cause));
        Profile {
            runtime: self.runtime,
            growth,
            notes,
            functions,
            script_functions,
            frames,
            stacks,
            ..Profile::default()
        }
    }

    /// Names each binary that hides a tenth of the copies, or of the first touches.
    fn missing_symbols(&self) -> Vec<String> {
        let mut all = ByKind::default();
        self.functions.values().for_each(|function| all += function.faults);
        let hides_much = |faults: &ByKind| {
            faults.copies() > all.copies() / 10 || faults.first_touch > all.total() / 10
        };
        let hiding = self.nameless.iter().filter(|(_, faults)| hides_much(faults));
        hiding.map(|(&binary, _)| how_to_name(&self.binaries[binary])).collect()
    }
}

fn how_to_name(Binary { path, pid, file, .. }: &Binary) -> String {
    if file.is_none() {
        return format!("{path} could not be opened, so its functions have no names.");
    }
    let root = if proc::is_running(*pid) { format!("/proc/{pid}/root") } else { "/".to_owned() };
    let cure = match package::install_command(&PathBuf::from(root), path) {
        Some(command) if command.ends_with("-dbgsym") => {
            format!("add your distribution's archive of debug symbols, run `{command}`")
        }
        Some(command) => format!("run `{command}`"),
        None => "put its debug file beside it or under /usr/lib/debug".to_owned(),
    };
    format!(
        "{path} is stripped, so each function without a name is shown by the address at which it \
         starts. For the names, {cure}, and profile again."
    )
}
