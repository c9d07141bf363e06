//! Finding the threads that hold a lock which knows its owner by the kernel's id.
//!
//! Such a thread could not unlock it in a child, where it has another id. glibc's recursive,
//! error-checking, robust and priority-inheriting mutexes are of this kind, and so is a read-write
//! lock that is held for writing. Nothing lists them, so memory is searched for their pattern.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::threads::Id;

const PAGE: u64 = 4096;
const PAGES_AT_ONCE: u64 = 256;
/// In an entry of `pagemap`.
const PRESENT_OR_SWAPPED: u64 = 3 << 62;

/// Call while they are held.
pub(super) fn among(ids: &[Id]) -> io::Result<BTreeSet<Id>> {
    let (memory, page_map) = (File::open("/proc/self/mem")?, File::open("/proc/self/pagemap")?);
    let (least, most) = (ids.iter().min().copied(), ids.iter().max().copied());
    let span = least.unwrap_or(1)..=most.unwrap_or(0);
    let (mut owners, mut bytes) = (BTreeSet::new(), vec![0; (PAGES_AT_ONCE * PAGE) as usize]);
    for (start, end) in used_mappings()? {
        for first in (start..end).step_by(PAGES_AT_ONCE as usize) {
            for run in used_pages(&page_map, first..end.min(first + PAGES_AT_ONCE))? {
                let bytes = &mut bytes[..((run.end - run.start) * PAGE) as usize];
                // It may have been unmapped by this very search's allocations.
                let length = memory.read_at(bytes, run.start * PAGE).unwrap_or(0);
                for (index, word) in bytes[..length].as_chunks::<8>().0.iter().enumerate() {
                    let id = u64::from_ne_bytes(*word) as Id;
                    let address = run.start * PAGE + 8 * index as u64;
                    if span.contains(&id)
                        && ids.contains(&id)
                        && is_owner_s_field(&memory, address, id)
                    {
                        owners.insert(id);
                    }
                }
            }
        }
    }
    Ok(owners)
}

/// The page numbers of those that are private and writable, and have ever been written.
fn used_mappings() -> io::Result<BTreeSet<(u64, u64)>> {
    let text = std::fs::read("/proc/self/smaps")?;
    let (mut used, mut current) = (BTreeSet::new(), None);
    for line in String::from_utf8_lossy(&text).lines() {
        let mut words = line.split_whitespace();
        match (words.next().unwrap_or_default(), words.next()) {
            ("Anonymous:" | "Swap:", size) if size != Some("0") => used.extend(current),
            (name, _) if name.ends_with(':') => {}
            (range, access) => {
                let page = |text| u64::from_str_radix(text, 16).ok().map(|it| it / PAGE);
                // This thread's stack is strewn with the ids that it is looking for.
                let is_searched = access == Some("rw-p") && !line.ends_with("[stack]");
                let range = range.split_once('-').filter(|_| is_searched);
                current = range.and_then(|(start, end)| page(start).zip(page(end)));
            }
        }
    }
    Ok(used)
}

/// To read any other would map it.
fn used_pages(page_map: &File, pages: Range<u64>) -> io::Result<Vec<Range<u64>>> {
    let mut entries = vec![0; 8 * (pages.end - pages.start) as usize];
    page_map.read_exact_at(&mut entries, 8 * pages.start)?;
    let mut runs: Vec<Range<u64>> = Vec::new();
    for (page, entry) in pages.zip(entries.as_chunks::<8>().0) {
        match runs.last_mut() {
            _ if u64::from_ne_bytes(*entry) & PRESENT_OR_SWAPPED == 0 => {}
            Some(run) if run.end == page => run.end += 1,
            _ => runs.push(page..page + 1),
        }
    }
    Ok(runs)
}

/// The layouts are in `<bits/struct_mutex.h>` and `<bits/struct_rwlock.h>`.
fn is_owner_s_field(memory: &File, address: u64, id: Id) -> bool {
    let field = |offset: i64| {
        let mut bytes = [0; 4];
        let read = memory.read_exact_at(&mut bytes, address.wrapping_add_signed(offset));
        read.map_or(-1, |()| i32::from_ne_bytes(bytes))
    };
    let [state, depth, users, kind] = [-8, -4, 4, 8].map(field);
    // Its type is in the lowest bits. A robust or a priority-inheriting one has the id in its state too.
    let is_plain_and_locked = matches!(state, 1 | 2) && [12, 16, 20, 24, 28].map(field) == [0; 5];
    let knows_owner = match kind & 127 {
        libc::PTHREAD_MUTEX_RECURSIVE => is_plain_and_locked && depth > 0,
        libc::PTHREAD_MUTEX_ERRORCHECK => is_plain_and_locked && depth == 0,
        16..=19 | 32..=35 | 48..=51 => state & libc::FUTEX_TID_MASK as i32 == id && field(12) == 0,
        _ => false,
    };
    let are_small = [depth, users.wrapping_sub(1), kind].iter().all(|it| (0..1024).contains(it));
    let is_mutex = knows_owner && are_small;
    // It is in a writer's phase and locked, both of its futexes are set, and its padding is clear.
    let [readers, phase, writers, padding, more] = [-24, -16, -12, -8, -4].map(field);
    let is_clear = [padding, more, field(8), field(12), field(16), field(20)] == [0; 6];
    is_mutex || (readers & 3 == 3 && phase & !2 == 1 && writers & !2 == 1 && is_clear)
}
