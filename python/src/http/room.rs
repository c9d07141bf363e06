//! The memory in which a worker holds large request bodies.

use std::sync::Mutex;
use std::time::Duration;

use pyo3::prelude::*;
use pyo3::types::PyBytes;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::unfinished_bytes::UnfinishedBytes;
use crate::mutex::lock;

/// Room is given in these, so that bodies of about one length can use each other's buffers.
const UNIT: usize = 256 << 10;
/// The most that they take in all, with the buffers that are spare.
const UNITS: usize = (16 << 20) / UNIT;
/// How long a body waits for room. Quick senders make room in less time than a file would cost.
const PATIENCE: Duration = Duration::from_millis(25);

static ROOM: Semaphore = Semaphore::const_new(UNITS);
/// A connection has no GIL to make a `bytes` with, so each body leaves one for the next.
static SPARES: Mutex<Vec<UnfinishedBytes>> = Mutex::new(Vec::new());

/// A buffer that never grows.
pub(crate) struct Share {
    buffer: Buffer,
    room: Room,
}

/// A body's part of the memory, which it keeps while the app has it.
pub(crate) struct Room(SemaphorePermit<'static>);

enum Buffer {
    Python(UnfinishedBytes),
    Own(Vec<u8>),
}

impl Share {
    /// One that holds `length` bytes, if there is room soon.
    pub(crate) async fn take(length: usize) -> Option<Self> {
        let units = Some(length.div_ceil(UNIT)).filter(|&units| units <= UNITS)?;
        let room = tokio::time::timeout(PATIENCE, ROOM.acquire_many(units as u32));
        let room = Room(room.await.ok()?.ok()?);
        let mut spares = lock(&SPARES);
        let buffer = match spares.iter().position(|spare| spare.capacity() == units * UNIT) {
            Some(place) => Buffer::Python(spares.swap_remove(place)),
            None => {
                spares.clear();
                Buffer::Own(Vec::with_capacity(units * UNIT))
            }
        };
        Some(Self { buffer, room })
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        match &self.buffer {
            Buffer::Python(bytes) => bytes.filled(),
            Buffer::Own(bytes) => bytes,
        }
    }

    /// Says whether there was room for it.
    pub(crate) fn append(&mut self, data: &[u8]) -> bool {
        let fits = data.len() <= self.room.size() - self.bytes().len();
        match &mut self.buffer {
            Buffer::Python(bytes) if fits => bytes.append(data),
            Buffer::Own(bytes) if fits => bytes.extend_from_slice(data),
            _ => {}
        }
        fits
    }

    pub(crate) fn into_python(self, py: Python<'_>) -> (Bound<'_, PyBytes>, Room) {
        match self.buffer {
            Buffer::Python(bytes) => (bytes.finish(py), self.room),
            Buffer::Own(bytes) => (PyBytes::new(py, &bytes), self.room),
        }
    }
}

impl Room {
    fn size(&self) -> usize {
        self.0.num_permits() * UNIT
    }

    pub(crate) fn pass_on(self, py: Python<'_>) -> PyResult<()> {
        UnfinishedBytes::new(py, self.size()).map(|spare| lock(&SPARES).push(spare))
    }
}

/// Call now and then, so that a burst leaves no worker large.
pub(crate) fn free_spares() {
    *lock(&SPARES) = Vec::new();
}
