//! Finds the interpreter by `_Py_DebugOffsets`, the table of layouts that begins `_PyRuntime`.

use std::{fmt, fs, iter};

use super::image::Image;
use crate::Runtime;
use crate::proc::{self, Mapping, Space};

const COOKIE: u64 = u64::from_ne_bytes(*b"xdebugpy");

/// No program has this much initialised data before the interpreter's.
const MOST_SEARCHED: u64 = 64 << 20;

/// The longest list of interpreters or of threads that is followed.
const LONGEST_LIST: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Version {
    pub(super) minor: u8,
    pub(super) micro: u8,
}

impl fmt::Display for Version {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "3.{}.{}", self.minor, self.micro)
    }
}

/// Why a heap is not read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Refusal {
    /// It is another runtime, or a CPython from before the table.
    NoTable,
    FreeThreaded,
    UnknownLayout(Version),
    /// The interpreter is starting or ending, or its modules cannot be found.
    NoModules,
}

/// Where one process keeps what a walk starts from. A fork leaves it as it is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    pub(super) version: Version,
    runtime: u64,
    pub(super) interpreter: InterpreterOffsets,
    pub(super) thread: ThreadOffsets,
    pub(super) frame: FrameOffsets,
    pub(super) code: CodeOffsets,
    /// The offset of `collecting` in the collector's state.
    pub(super) collecting: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct InterpreterOffsets {
    pub(super) size: u64,
    next: u64,
    threads: u64,
    pub(super) collector: u64,
    pub(super) modules: u64,
    pub(super) sys: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct ThreadOffsets {
    pub(super) size: u64,
    next: u64,
    pub(super) frame: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct FrameOffsets {
    pub(super) previous: u64,
    pub(super) code: u64,
    pub(super) locals: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct CodeOffsets {
    pub(super) name: u64,
    pub(super) local_names: u64,
}

/// Looks in the data of the program, and of any library named for Python. It needs no symbols.
pub(crate) fn detect(space: &Space) -> Result<Layout, Refusal> {
    let program = fs::read_link(format!("/proc/{}/exe", space.pid)).unwrap_or_default();
    let may_hold = |it: &Mapping| {
        let is_python = Runtime::among(proc::file_name(&it.path)) == Runtime::CPython;
        it.writable && it.inode != 0 && (is_python || program.as_os_str() == &*it.path)
    };
    let image = Image::of_some(space, may_hold).map_err(|_| Refusal::NoTable)?;
    let ranges = space.mappings.iter().filter(|it| may_hold(it)).map(|it| &it.range);
    let words = ranges.flat_map(|it| (it.start..it.end.min(it.start + MOST_SEARCHED)).step_by(8));
    let is_table = |&at: &u64| image.word(at) == COOKIE && image.word(at + 8) >> 24 == 3;
    let table = { words }.find(is_table).ok_or(Refusal::NoTable)?;
    Layout::read(&image, table)
}

impl Layout {
    fn read(image: &Image, table: u64) -> Result<Self, Refusal> {
        let [.., minor, micro, _] = image.word(table + 8).to_be_bytes();
        let version = Version { minor, micro };
        if image.word(table + 16) != 0 {
            return Err(Refusal::FreeThreaded);
        }
        // The index of the word at which each part of the table starts. A minor version keeps them.
        let [interpreter, thread, frame, code, object, list, dict, string, collector] = match minor
        {
            13 => [6, 19, 28, 34, 44, 53, 56, 67, 71],
            14 => [6, 22, 31, 39, 50, 59, 66, 77, 81],
            15 => [6, 22, 39, 47, 58, 71, 78, 89, 94],
            _ => return Err(Refusal::UnknownLayout(version)),
        };
        // A damaged offset must not overflow an address.
        let at = |index: u64| image.word(table + 8 * index) & 0xff_ffff;
        // The table has only some of what `objects` relies on. If that part is as in every standard
        // build, the rest is too.
        let standard = [
            (object, 16),
            (object + 1, 8),
            (object + 3, 24),
            (object + 5, 168),
            (list + 1, 24),
            (dict + 1, 32),
            (dict + 2, 40),
            (string + 3, 40),
        ];
        if standard.iter().any(|&(index, offset)| at(index) != offset) {
            return Err(Refusal::UnknownLayout(version));
        }
        let after_threads = interpreter + if minor == 13 { 4 } else { 5 };
        Ok(Self {
            version,
            runtime: table + at(5),
            interpreter: InterpreterOffsets {
                size: at(interpreter),
                next: at(interpreter + 2),
                threads: at(interpreter + 3),
                collector: at(after_threads),
                modules: at(after_threads + 1),
                sys: at(after_threads + 2),
            },
            thread: ThreadOffsets { size: at(thread), next: at(thread + 2), frame: at(thread + 4) },
            frame: FrameOffsets {
                previous: at(frame + 1),
                code: at(frame + 2),
                locals: at(frame + 4),
            },
            code: CodeOffsets { name: at(code + 3), local_names: at(code + 7) },
            collecting: at(collector + 1),
        })
    }

    /// The states of its interpreters, the newest first. mod_wsgi runs an app in a second one.
    pub(super) fn interpreters(&self, image: &Image) -> Vec<u64> {
        linked(image, self.runtime, self.interpreter.next, 64)
    }

    pub(super) fn threads(&self, image: &Image, interpreter: u64) -> Vec<u64> {
        linked(image, interpreter + self.interpreter.threads, self.thread.next, LONGEST_LIST)
    }
}

/// The first `most` nodes of the list that starts from the pointer at `head`.
pub(super) fn linked(image: &Image, head: u64, next: u64, most: usize) -> Vec<u64> {
    let nodes = iter::successors(Some(image.pointer(head)), |it| Some(image.pointer(it + next)));
    nodes.take_while(|&node| node != 0).take(most).collect()
}
