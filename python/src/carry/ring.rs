//! The io_uring in which libuv, and so uvloop, batches its calls of `epoll_ctl`.
//!
//! libuv waits for each batch, and keeps its place only in the ring's own memory. So a new ring at
//! the same addresses serves it as well. The host offers no other library's.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::ptr::null_mut;

use coldfork_probe::{Mapping, own_mappings};
use nix::errno::Errno;

use super::twins::End;

const ENTRIES: u32 = 256;
/// In the words of `struct io_uring_params`: where the kernel puts the offset of the array of entries.
const ARRAY_OFFSET: usize = 16;
const LARGEST_PLUG: usize = 1 << 26;
const SMALLEST_PLUG: usize = 1 << 12;
const MOST_PLUGS: usize = 1 << 14;

pub(super) struct Ring {
    mappings: Vec<Mapping>,
}

impl Ring {
    /// `None` unless it is idle, and of libuv's size.
    pub(super) fn describe(end: &End) -> Option<Self> {
        let submitted = end.field("SqTail")?;
        let is_idle =
            ["SqHead", "CqHead", "CqTail"].iter().all(|it| end.field(it) == Some(submitted));
        let is_plain =
            [("SqMask", "0xff"), ("SqThread", "-1"), ("UserFiles", "0"), ("UserBufs", "0")]
                .iter()
                .all(|&(name, value)| end.field(name) == Some(value));
        let mut mappings = own_mappings();
        mappings.retain(|it| it.path == end.name && it.inode == end.inode);
        (is_idle && is_plain && mappings.len() == 2).then_some(Self { mappings })
    }

    pub(super) fn make(&self) -> io::Result<OwnedFd> {
        let mut parameters = [0u32; 30];
        // SAFETY: the array is as large as the structure. The descriptor is new, so nothing else owns it.
        let ring = unsafe {
            let number = libc::syscall(libc::SYS_io_uring_setup, ENTRIES, &mut parameters);
            OwnedFd::from_raw_fd(Errno::result(number)? as i32)
        };
        for mapping in &self.mappings {
            let start = mapping.range.start as usize;
            let length = mapping.range.end as usize - start;
            replace(start, length, &ring, mapping.offset as i64)?;
            if mapping.offset == 0 {
                let array = parameters[ARRAY_OFFSET] as usize;
                if array + size_of::<[u32; ENTRIES as usize]>() > length {
                    return Err(io::Error::other("an io_uring is not laid out as libuv's is"));
                }
                let entries = (start + array) as *mut u32;
                // SAFETY: the array lies within the new mapping, as has just been checked.
                (0..ENTRIES).for_each(|it| unsafe { entries.add(it as usize).write_volatile(it) });
            }
        }
        Ok(ring)
    }
}

/// The kernel maps a ring only where it chooses, which is the highest gap that has room. So for
/// a moment every higher gap is plugged.
fn replace(start: usize, length: usize, ring: &OwnedFd, offset: i64) -> io::Result<()> {
    let (mut plugs, mut size) = (Vec::with_capacity(MOST_PLUGS), LARGEST_PLUG);
    let unbacked = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: no call names an address to map, so none replaces a mapping. Only the plugs are
    // unmapped, and the old ring, which no running thread uses. If the new one does not take its
    // place, the error ends the process before any thread runs.
    unsafe {
        while size >= SMALLEST_PLUG && plugs.len() < MOST_PLUGS {
            let plug = libc::mmap(null_mut(), size, libc::PROT_NONE, unbacked, -1, 0);
            if plug != libc::MAP_FAILED && plug as usize > start {
                plugs.push((plug, size));
            } else {
                libc::munmap(plug, size);
                size /= 2;
            }
        }
        libc::munmap(start as _, length);
        let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED);
        let new = libc::mmap(null_mut(), length, access, flags, ring.as_raw_fd(), offset);
        plugs.into_iter().for_each(|(plug, size)| _ = libc::munmap(plug, size));
        let has_place = new as usize == start;
        has_place
            .then_some(())
            .ok_or_else(|| io::Error::other("cannot map an io_uring in its place"))
    }
}
