//! Reading the start of a file twice, even when it is a pipe.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Cursor, Read, Seek};

/// Large enough that the allocator maps each chunk by itself, and so returns it when it is freed.
const CHUNK: usize = 1 << 20;

/// A reader that can go back to its start, once.
pub(super) enum Rewindable {
    File(File),
    Pipe(Box<dyn Read>, VecDeque<Cursor<Vec<u8>>>),
}

impl Rewindable {
    pub(super) fn file(file: File) -> io::Result<Self> {
        Ok(if file.metadata()?.is_file() { Self::File(file) } else { Self::pipe(file) })
    }

    pub(super) fn pipe(pipe: impl Read + 'static) -> Self {
        Self::Pipe(Box::new(pipe), VecDeque::new())
    }

    pub(super) fn rewind(self) -> io::Result<Box<dyn Read>> {
        Ok(match self {
            Self::File(mut file) => {
                file.rewind()?;
                Box::new(file)
            }
            Self::Pipe(pipe, kept) => Box::new(Replay(kept).chain(pipe)),
        })
    }
}

impl Read for Rewindable {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::File(file) => file.read(out),
            Self::Pipe(pipe, kept) => {
                let len = pipe.read(out)?;
                if kept.back().is_none_or(|chunk| chunk.get_ref().len() + len > CHUNK) {
                    kept.push_back(Cursor::new(Vec::with_capacity(CHUNK)));
                }
                let last = kept.len() - 1;
                kept[last].get_mut().extend_from_slice(&out[..len]);
                Ok(len)
            }
        }
    }
}

/// Frees each chunk once it is read, so that what was kept shrinks as the heap grows.
struct Replay(VecDeque<Cursor<Vec<u8>>>);

impl Read for Replay {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while let Some(chunk) = self.0.front_mut() {
            match chunk.read(out)? {
                0 if !out.is_empty() => self.0.pop_front(),
                len => return Ok(len),
            };
        }
        Ok(0)
    }
}
