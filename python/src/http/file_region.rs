//! A response's file, which the connection reads after the app has moved on.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use rustix::buffer::spare_capacity;
use rustix::io::pread;

/// The most that one read takes, but for a region of up to [`WHOLE`], which is read at once.
const BLOCK: u64 = 128 << 10;
const WHOLE: u64 = 256 << 10;
/// How many places of the region are sampled, and how much of each.
const SAMPLES: u64 = 4;
const SAMPLE: u64 = 1 << 10;
/// A file that was written this lately may be the request's own, which the next will write again,
/// and with the same samples. So each of its blocks is noted, up to a length, as the app waits for that.
const FRESH: Duration = Duration::from_secs(10);
const LONGEST_NOTED: u64 = 256 << 20;

/// A part of a plain file, read at the client's pace.
///
/// A later request may write to the same file, and the client must not get that one's data. So the
/// file is looked at after each read, and the response is cut if it has changed. It may be renamed,
/// deleted or appended to.
pub(crate) struct FileRegion {
    file: File,
    whole: Range<u64>,
    next: u64,
    seen: Version,
    /// Tells an append from a longer rewrite, and shows a write too quick for the file's clock.
    samples: u32,
    /// The checksums of a [`FRESH`] file's blocks that are yet to be read.
    noted: std::vec::IntoIter<u32>,
    first: Option<Bytes>,
    has_had_turn: bool,
}

#[derive(PartialEq, Eq)]
struct Version {
    length: u64,
    modified: SystemTime,
}

impl Version {
    fn of(file: &File) -> io::Result<Self> {
        let status = file.metadata()?;
        Ok(Self { length: status.len(), modified: status.modified()? })
    }
}

impl FileRegion {
    /// Reads the first block at once, so that nothing can happen to a small file.
    pub(crate) fn new(file: File, whole: Range<u64>) -> io::Result<Self> {
        let seen = Version::of(&file)?;
        let is_fresh = !seen.modified.elapsed().is_ok_and(|age| age > FRESH);
        let (samples, noted, first, has_had_turn) = Default::default();
        let mut region =
            Self { file, next: whole.start, whole, seen, samples, noted, first, has_had_turn };
        region.first = Some(region.read_block()?).filter(|block| !block.is_empty());
        if region.next < region.whole.end {
            region.samples = region.sample()?;
            if is_fresh {
                let end = region.whole.end.min(region.next + LONGEST_NOTED);
                let starts = (region.next..end).step_by(BLOCK as usize);
                let sums = starts.map(|start| Ok(crc32fast::hash(&region.block_at(start)?)));
                region.noted = sums.collect::<io::Result<Vec<_>>>()?.into_iter();
            }
            region.file = coldfork_worker::above_select(region.file);
        }
        Ok(region)
    }

    fn block_at(&self, start: u64) -> io::Result<Vec<u8>> {
        let most = if self.whole.end - self.whole.start > WHOLE { BLOCK } else { WHOLE };
        let mut block = Vec::with_capacity((self.whole.end - start).min(most) as usize);
        while block.len() < block.capacity() {
            let place = start + block.len() as u64;
            if pread(&self.file, spare_capacity(&mut block), place)? == 0 {
                return Err(io::Error::other("it was made shorter"));
            }
        }
        Ok(block)
    }

    fn read_block(&mut self) -> io::Result<Bytes> {
        let block = self.block_at(self.next)?;
        self.next += block.len() as u64;
        Ok(block.into())
    }

    /// Only for a region of more than a block. The samples include both of its ends.
    fn sample(&self) -> io::Result<u32> {
        let (mut hasher, mut sample) = (crc32fast::Hasher::new(), [0; SAMPLE as usize]);
        let span = self.whole.end - self.whole.start - SAMPLE;
        for number in 0..SAMPLES {
            self.file
                .read_exact_at(&mut sample, self.whole.start + span * number / (SAMPLES - 1))?;
            hasher.update(&sample);
        }
        Ok(hasher.finalize())
    }

    /// A write sets the file's time before it changes the data, so this comes after the read.
    fn check_unchanged(&mut self, block: &[u8]) -> io::Result<()> {
        let now = Version::of(&self.file)?;
        let has_grown = now.length > self.seen.length;
        let needs_sampling = has_grown || self.next == self.whole.end;
        if self.noted.next().is_some_and(|sum| sum != crc32fast::hash(block))
            || now != self.seen && !has_grown && !self.is_growing()?
            || needs_sampling && self.sample()? != self.samples
        {
            return Err(io::Error::other("it was written to"));
        }
        if has_grown {
            self.seen = now;
        }
        Ok(())
    }

    /// An append that is under way has set the time, and not yet the length.
    fn is_growing(&self) -> io::Result<bool> {
        std::thread::sleep(Duration::from_millis(1));
        Ok(self.file.metadata()?.len() > self.seen.length && self.sample()? == self.samples)
    }
}

impl http_body::Body for FileRegion {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if self.is_end_stream() {
            return Poll::Ready(None);
        }
        // Or a quick client would get megabytes before the next had a byte.
        if std::mem::take(&mut self.has_had_turn) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.has_had_turn = true;
        let block = self.first.take().map(Ok).unwrap_or_else(|| {
            let block = self.read_block()?;
            self.check_unchanged(&block).map(|()| block)
        });
        if let Err(error) = &block {
            tracing::warn!(
                %error,
                help = "give each response a file of its own, or replace the file by renaming",
                "a response was cut, as its file changed while it was being sent"
            );
        }
        Poll::Ready(Some(block.map(Frame::data)))
    }

    fn is_end_stream(&self) -> bool {
        self.first.is_none() && self.next == self.whole.end
    }

    fn size_hint(&self) -> SizeHint {
        let first = self.first.as_ref().map_or(0, Bytes::len);
        SizeHint::with_exact(first as u64 + self.whole.end - self.next)
    }
}
