//! Recognises blocks of CPython's small-object allocator and of glibc's `malloc` by their headers.
//!
//! That gives the size of a buffer which an extension holds, such as an array's data or a deque's
//! blocks, with no knowledge of the extension.

use std::ops::Range;

use super::image::Image;

/// The largest block that comes from a pool.
pub(super) const SMALL: u64 = 512;

const POOL: u64 = 16 << 10;
const POOL_HEADER: u64 = 48;

/// The size of the blocks in the pool around `address`, if there is one.
pub(super) fn pool_block_size(image: &Image, address: u64) -> Option<u64> {
    let pool = address - address % POOL;
    let (class, last_offset) = (image.word(pool + 32) >> 32, image.word(pool + 40) >> 32);
    let size = (class + 1) * 16;
    (size <= SMALL && last_offset == POOL - size).then_some(size)
}

/// The block that was handed out as `address`. One of `malloc`'s includes the word with its size.
pub(super) fn block_at(image: &Image, address: u64) -> Option<Range<u64>> {
    if !address.is_multiple_of(16) {
        return None;
    }
    image.allocation(address, 1)?;
    match pool_block_size(image, address) {
        Some(size) => {
            let offset = (address % POOL).checked_sub(POOL_HEADER)?;
            offset.is_multiple_of(size).then(|| address..address + size)
        }
        None => chunk_at(image, address),
    }
}

/// Whether the block at `address` begins with a link to another of its pool, as a free one does. So
/// does one that a freeze has sealed. What follows the link is stale.
pub(super) fn is_on_free_list(image: &Image, address: u64) -> bool {
    let next = image.word(address);
    next / POOL == address / POOL
        && pool_block_size(image, address)
            .is_some_and(|size| next != address && next.abs_diff(address).is_multiple_of(size))
}

/// Whether the pool around `address` has no block in use.
pub(super) fn is_pool_empty(image: &Image, address: u64) -> bool {
    image.word(address - address % POOL) as u32 == 0
}

/// The free ones, if `heap` is one chunk after another. The last is the top, which is always free.
pub(super) fn free_chunks(image: &Image, heap: Range<u64>) -> Option<Vec<Range<u64>>> {
    let (mut chunk, mut free) = (heap.start, Vec::new());
    loop {
        let next = chunk + size_in(image.word(chunk + 8))?;
        if next > heap.end {
            return None;
        }
        // The break need not be at the end of a page.
        let is_top =
            heap.end - next < 4096 && size_in(image.word(next + 8)).is_none() || next == heap.end;
        if is_top || image.word(next + 8) & PREVIOUS_IN_USE == 0 {
            free.push(chunk..next);
        }
        if is_top {
            return Some(free);
        }
        chunk = next;
    }
}

const PREVIOUS_IN_USE: u64 = 1;
const MAPPED: u64 = 2;

fn chunk_at(image: &Image, address: u64) -> Option<Range<u64>> {
    let header = image.word(address - 8);
    let (chunk, size) = (address - 16, size_in(header)?);
    if header & MAPPED != 0 {
        // The word before the size is the padding that `memalign` left. Newer versions keep a flag
        // there, and leave one header's length out of the size.
        let start = chunk.wrapping_sub(image.word(chunk) & !7);
        let is_whole_pages =
            start.is_multiple_of(4096) && matches!((chunk + size) % 4096, 0 | 4080);
        return image.allocation(address - 8, size - 8).filter(|_| is_whole_pages);
    }
    // In a program that is loaded low, a pointer looks like a size, and so both neighbours must agree.
    let block = image.allocation(address - 8, size)?;
    let before = image.word(chunk);
    let follows_a_chunk = header & PREVIOUS_IN_USE != 0
        || size_in(image.word(block.start.wrapping_sub(before))) == Some(before);
    let next = image.word(block.end);
    let is_in_use = next & (PREVIOUS_IN_USE | MAPPED) == PREVIOUS_IN_USE && size_in(next).is_some();
    (follows_a_chunk && is_in_use).then_some(block)
}

fn size_in(header: u64) -> Option<u64> {
    Some(header & !7).filter(|size| size.is_multiple_of(16) && (32..1 << 44).contains(size))
}
