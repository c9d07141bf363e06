//! Shared memory in which each worker publishes its heartbeat and counters.
//!
//! A counter has one writer, its worker, so counting takes no locked instruction. Nothing is
//! ordered by these words: a reader may see one counter a moment before another.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use crate::shared_memory;
pub(crate) use crate::slot::Availability;
pub use crate::slot::{DURATION_BUCKETS, HEARTBEAT, SLOTS, Slot, Word, since_boot};

/// One slot per worker.
#[derive(Clone, Copy, Debug)]
pub struct Scoreboard(&'static [Slot]);

impl Scoreboard {
    /// A new scoreboard, and the file by which another process can [`open`](Self::open) it.
    pub fn create() -> io::Result<(Self, OwnedFd)> {
        let file = shared_memory::create()?;
        Ok((Self::open(file.as_fd())?, file))
    }

    /// Maps the scoreboard in `file`.
    pub fn open(file: BorrowedFd<'_>) -> io::Result<Self> {
        shared_memory::map(file).map(Self)
    }

    /// The slot at `index`, which is below [`SLOTS`].
    pub fn slot(self, index: usize) -> &'static Slot {
        &self.0[index]
    }

    /// The slots that have ever been used. They are handed out lowest first, so they come first.
    pub(crate) fn used(self) -> impl Iterator<Item = &'static Slot> {
        self.0.iter().take_while(|slot| slot.was_used())
    }
}
