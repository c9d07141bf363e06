//! The memory in which a worker holds large request bodies.

use std::sync::Mutex;

use crate::mutex::lock;

/// The most that they take in all, with those that are spare.
const ROOM: usize = 16 << 20;

static STOCK: Mutex<Stock> = Mutex::new(Stock { lent: 0, spare: Vec::new() });

struct Stock {
    lent: usize,
    /// `malloc` would give these back to the kernel, and to fault a page in costs more than to fill it.
    spare: Vec<Vec<u8>>,
}

/// A buffer that never grows.
pub(crate) struct Share(Vec<u8>);

impl Share {
    /// One that holds `length` bytes, if there is room.
    pub(crate) fn take(length: usize) -> Option<Self> {
        let mut stock = lock(&STOCK);
        let fits =
            |spare: &Vec<u8>| (length..=length.saturating_mul(2)).contains(&spare.capacity());
        let buffer = match stock.spare.iter().position(fits) {
            Some(place) => stock.spare.swap_remove(place),
            None if length <= ROOM - stock.lent => {
                stock.spare.clear();
                Vec::with_capacity(length)
            }
            None => return None,
        };
        stock.lent += buffer.capacity();
        Some(Self(buffer))
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Says whether there was room for it.
    pub(crate) fn append(&mut self, data: &[u8]) -> bool {
        let fits = data.len() <= self.0.capacity() - self.0.len();
        self.0.extend_from_slice(if fits { data } else { &[] });
        fits
    }
}

/// Call now and then, so that a burst leaves no worker large.
pub(crate) fn free_spares() {
    lock(&STOCK).spare = Vec::new();
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut stock = lock(&STOCK);
        stock.lent -= self.0.capacity();
        self.0.clear();
        stock.spare.push(std::mem::take(&mut self.0));
    }
}
