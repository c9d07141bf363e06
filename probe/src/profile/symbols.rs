//! The names of a binary's functions, from its own symbols or from its separate debug file.
//!
//! An inlined function counts as part of the one that holds it. The innermost inlined frame of a
//! copy is nearly always `Py_INCREF` or `ptr::write`, which blames nobody.

use std::ffi::CStr;
use std::ops::Range;
use std::path::Path;

use gimli::{BaseAddresses, CieOrFde, EhFrame, NativeEndian, UnwindSection};
use object::elf::{STT_FUNC, STT_GNU_IFUNC, Sym64};
use object::read::elf::Sym;
use object::{Endianness, Object, ObjectSection, ReadCache, ReadRef};

use super::binary::{Binary, Elf};
use crate::proc;

const DEBUG_ROOT: &str = "/usr/lib/debug";

/// What compilers append to the name of a part or a specialised copy of a function.
const SUFFIXES: [&str; 7] =
    [".constprop.", ".isra.", ".part.", ".lto_priv.", ".llvm.", ".cold", ".localalias"];

#[derive(Default)]
pub(super) struct Symbols {
    /// Addresses, in order, and the mangled name.
    functions: Vec<(Range<u64>, String)>,
    /// The addresses of each function that the unwind tables describe, in order.
    extents: Vec<Range<u64>>,
}

impl Symbols {
    pub(super) fn of(binary: &Binary) -> Self {
        let Some(file) = &binary.file else { return Self::default() };
        let data = ReadCache::new(file);
        let Ok(elf) = Elf::parse(&data) else { return Self::default() };
        let is_stripped = elf.symbols().next().is_none();
        let separate = is_stripped.then(|| from_debug_file(binary, &elf)).flatten();
        let functions = separate.unwrap_or_else(|| functions(&elf));
        Self { functions, extents: extents(&elf).unwrap_or_default() }
    }

    pub(super) fn name(&self, address: u64) -> Option<String> {
        let after = self.functions.partition_point(|(range, _)| range.start <= address);
        let (range, name) = self.functions[..after].last()?;
        // A symbol of assembly may have no size.
        let holds = range.contains(&address)
            || range.is_empty()
                && !self.extents.is_empty()
                && self.start_of_function(address) <= range.start;
        holds.then(|| readable(name))
    }

    pub(super) fn addresses_of(&self, name: &str) -> Option<Range<u64>> {
        self.functions.iter().find(|it| it.1 == name).map(|(range, _)| range.clone())
    }

    /// The names of up to `most` functions below `address`, and of as many above it.
    pub(super) fn neighbours(&self, address: u64, most: usize) -> [Vec<&str>; 2] {
        let after = self.functions.partition_point(|(range, _)| range.start <= address);
        let (below, above) = self.functions.split_at(after);
        [&below[after.saturating_sub(most)..], &above[..most.min(above.len())]]
            .map(|side| side.iter().map(|(_, name)| &**name).collect())
    }

    /// Without a symbol, this still gathers the faults of one function under one name.
    pub(super) fn start_of_function(&self, address: u64) -> u64 {
        let after = self.extents.partition_point(|extent| extent.start <= address);
        // Code between the tables' entries counts as one function, which starts at the gap.
        let start = |it: &Range<u64>| if it.contains(&address) { it.start } else { it.end };
        self.extents[..after].last().map_or(address, start)
    }
}

fn functions<'d>(elf: &Elf<'d, impl ReadRef<'d>>) -> Vec<(Range<u64>, String)> {
    let table = if elf.symbols().next().is_some() { ".strtab" } else { ".dynstr" };
    let symbols =
        if table == ".strtab" { elf.elf_symbol_table() } else { elf.elf_dynamic_symbol_table() };
    // The names are read in one piece: a read for each would take far longer.
    let names = elf.section_by_name(table).and_then(|table| table.data().ok()).unwrap_or_default();
    let function = |symbol: &Sym64<Endianness>| {
        let name = names.get(symbol.st_name(elf.endian()) as usize..)?;
        let name = CStr::from_bytes_until_nul(name).ok()?.to_str().ok()?;
        let start = symbol.st_value(elf.endian());
        Some((start..start.checked_add(symbol.st_size(elf.endian()))?, name.to_owned()))
    };
    let is_function = |symbol: &&Sym64<Endianness>| {
        [STT_FUNC, STT_GNU_IFUNC].contains(&symbol.st_type()) && !symbol.is_undefined(elf.endian())
    };
    let mut found: Vec<_> = symbols.iter().filter(is_function).filter_map(function).collect();
    // Of several names for one function, the plainest: `read`, and not `__libc_read`.
    let underscores = |name: &str| name.len() - name.trim_start_matches('_').len();
    found.sort_by_key(|(range, name)| {
        (range.start, range.is_empty(), underscores(name), name.len())
    });
    found.dedup_by_key(|(range, _)| range.start);
    found
}

/// Looks where gdb does: by build id, by the name in `.gnu_debuglink`, and then among the files
/// that debuginfod has fetched.
fn from_debug_file<'d>(
    binary: &Binary,
    elf: &Elf<'d, impl ReadRef<'d>>,
) -> Option<Vec<(Range<u64>, String)>> {
    let build_id = elf.build_id().ok().flatten();
    let mut paths = Vec::new();
    if let Some([first, rest @ ..]) = build_id {
        paths.push(format!("{DEBUG_ROOT}/.build-id/{first:02x}/{}.debug", hex(rest)));
    }
    if let Ok(Some((name, _))) = elf.gnu_debuglink() {
        let (name, folder) = (String::from_utf8_lossy(name), Path::new(&binary.path).parent()?);
        let folder = folder.display();
        let folders =
            [format!("{folder}"), format!("{folder}/.debug"), format!("{DEBUG_ROOT}{folder}")];
        paths.extend(folders.map(|folder| format!("{folder}/{name}")));
    }
    let roots = [format!("/proc/{}/root", binary.pid), String::new()];
    let paths = paths.iter().flat_map(|path| roots.iter().map(move |root| format!("{root}{path}")));
    paths.chain(build_id.and_then(in_debuginfod_cache)).filter_map(proc::open_regular).find_map(
        |file| {
            let data = ReadCache::new(file);
            let debug = Elf::parse(&data).ok()?;
            let matches = debug.build_id().ok()? == build_id && debug.symbols().next().is_some();
            matches.then(|| functions(&debug))
        },
    )
}

fn in_debuginfod_cache(build_id: &[u8]) -> Option<String> {
    let cache = std::env::var("DEBUGINFOD_CACHE_PATH").or_else(|_| {
        let in_home = |_| std::env::var("HOME").map(|home| home + "/.cache");
        std::env::var("XDG_CACHE_HOME").or_else(in_home).map(|all| all + "/debuginfod_client")
    });
    Some(format!("{}/{}/debuginfo", cache.ok()?, hex(build_id)))
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// It reads `.eh_frame` itself, since a static program has no index to it.
fn extents<'d>(elf: &Elf<'d, impl ReadRef<'d>>) -> Option<Vec<Range<u64>>> {
    let section = elf.section_by_name(".eh_frame")?;
    let table = EhFrame::new(section.data().ok()?, NativeEndian);
    let bases = BaseAddresses::default().set_eh_frame(section.address());
    let (mut entries, mut extents) = (table.entries(&bases), Vec::new());
    while let Ok(Some(entry)) = entries.next() {
        if let CieOrFde::Fde(entry) = entry
            && let Ok(function) = entry.parse(EhFrame::cie_from_offset)
        {
            extents.push(function.initial_address()..function.end_address());
        }
    }
    extents.sort_by_key(|extent| extent.start);
    Some(extents)
}

fn readable(symbol: &str) -> String {
    let symbol = symbol.split_once('@').map_or(symbol, |(unversioned, _)| unversioned);
    if let Ok(rust) = rustc_demangle::try_demangle(symbol) {
        return format!("{rust:#}");
    }
    let end = SUFFIXES.iter().filter_map(|suffix| symbol.find(suffix)).min();
    let symbol = &symbol[..end.unwrap_or(symbol.len())];
    let options = cpp_demangle::DemangleOptions::new().no_params().no_return_type();
    // The demangler would also take a C function named `f` for the type `float`.
    let cpp = symbol.starts_with("_Z").then(|| cpp_demangle::Symbol::new(symbol).ok()).flatten();
    cpp.and_then(|cpp| cpp.demangle_with_options(&options).ok())
        .unwrap_or_else(|| symbol.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_as_their_authors_wrote_them() {
        assert_eq!(readable("_ZN4heap5sweep17h0123456789abcdefE"), "heap::sweep");
        assert_eq!(readable("_ZN2v84Heap4MarkEi.cold"), "v8::Heap::Mark");
        assert_eq!(readable("visit_decref.lto_priv.0"), "visit_decref");
        assert_eq!(readable("memcpy@@GLIBC_2.14"), "memcpy");
        assert_eq!(readable("f"), "f");
    }

    #[test]
    fn a_damaged_binary_gives_ordered_symbols() {
        let whole = std::fs::read("/bin/true").unwrap();
        crate::mutation::each(&whole[..4096.min(whole.len())], |head| {
            let bytes = [head, whole.get(head.len()..).unwrap_or_default()].concat();
            let tables = super::super::binary::Tables::read(&*bytes);
            let Ok(elf) = Elf::parse(&*bytes) else { return assert!(tables.is_none()) };
            assert!(functions(&elf).is_sorted_by(|a, b| a.0.start < b.0.start));
            assert!(extents(&elf).is_none_or(|extents| extents.len() < bytes.len()));
        });
    }
}
