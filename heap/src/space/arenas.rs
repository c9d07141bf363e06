//! Small objects: 512 KiB arenas, cut into 8 KiB pages of one size class each.
//!
//! A page's first word is its index in the page table, and never changes. All other allocator
//! state is outside the pages, apart from the links in free cells. A link takes the place of the
//! header, and a cell is known by that address, whatever prefix comes before it.

#![allow(unsafe_code)]

use std::iter::StepBy;
use std::mem;
use std::ops::Range;

use super::Space;
use super::mapping::{HUGE_PAGE, Mapping, allow_huge_pages, discard, huge_from, poison};
use crate::header::{Header, WORD};
use crate::object::Object;

const ARENA: usize = 512 << 10;
const PAGE: usize = 8 << 10;
const ROOM: usize = PAGE - WORD;

/// The largest cell.
pub(super) const MAX_CELL: usize = ROOM / 2 / WORD * WORD;

/// Each size up to this many words has a class. Above it, each number of cells to a page has one.
const EXACT: usize = 32;
const CLASSES: usize = 2 * EXACT;

#[inline]
fn class_of(size: usize) -> usize {
    if size <= EXACT * WORD { size / WORD } else { EXACT + ROOM / size }
}

fn cell_size(class: usize) -> usize {
    if class <= EXACT { class * WORD } else { ROOM / (class - EXACT) / WORD * WORD }
}

#[derive(Default)]
struct Page {
    start: usize,
    /// The first of its free cells, or zero.
    free: usize,
    /// Its position in its class's list of pages with free cells.
    listed: Option<u32>,
    /// The size of its cells, or zero if the page is not in use.
    cell: u16,
    /// Cells that hold an object, or that the class has taken to allocate from.
    taken: u16,
    /// When that falls to this, an eighth is free and the page is used again. Filling each hole
    /// as it appears would scatter new objects one to a page.
    reopen_at: u16,
    /// Shared with other processes: its free cells are not to be used.
    sealed: bool,
}

impl Page {
    fn cells(&self, prefix: usize) -> StepBy<Range<usize>> {
        let cell = usize::from(self.cell);
        let first = self.start + WORD + prefix;
        (first..first + ROOM.checked_div(cell).unwrap_or(0) * cell).step_by(cell.max(1))
    }
}

pub(super) struct Arenas {
    /// For each class, the list of cells that allocation takes from.
    ready: [usize; CLASSES],
    /// For each class, the pages with free cells.
    partial: [Vec<u32>; CLASSES],
    pages: Vec<Page>,
    /// Pages not in use: those that are resident, and those that are not.
    spare: Vec<u32>,
    absent: Vec<u32>,
    mappings: Vec<Mapping>,
    /// Bytes before each header that belong to the collector.
    prefix: usize,
    size: usize,
    verify: bool,
}

impl Arenas {
    pub(super) fn new(prefix: usize, verify: bool) -> Self {
        Self {
            ready: [0; CLASSES],
            partial: [const { Vec::new() }; CLASSES],
            pages: Vec::new(),
            spare: Vec::new(),
            absent: Vec::new(),
            mappings: Vec::new(),
            prefix,
            size: 0,
            verify,
        }
    }

    /// `size` must be the header's size plus the prefix. Callers know it without a load.
    #[inline]
    pub(super) fn allocate_fast(&mut self, header: Header, size: usize) -> Option<Object> {
        debug_assert_eq!(size, self.prefix + header.size());
        if size > MAX_CELL {
            return None;
        }
        let ready = &mut self.ready[class_of(size) % CLASSES];
        let cell = *ready;
        // SAFETY: a cell on this list is free, holds a link, and is of a class that fits `size`.
        (cell != 0).then(|| unsafe {
            *ready = read(cell);
            Object::create(cell, header)
        })
    }

    /// Gives the class for `size` some cells to allocate from.
    pub(super) fn refill(&mut self, size: usize) -> Option<()> {
        let class = class_of(size);
        if self.ready[class] == 0 {
            let index = self.partial[class].pop().or_else(|| self.open_page(class))?;
            let page = &mut self.pages[index as usize];
            let capacity = ROOM as u16 / page.cell;
            self.size += usize::from((capacity - page.taken) * page.cell);
            self.ready[class] = mem::take(&mut page.free);
            (page.taken, page.listed) = (capacity, None);
            page.reopen_at = capacity - capacity.div_ceil(8);
        }
        Some(())
    }

    fn open_page(&mut self, class: usize) -> Option<u32> {
        if self.spare.is_empty() && self.absent.is_empty() {
            self.map_arena()?;
        }
        let index = self.spare.pop().or_else(|| self.absent.pop())?;
        let page = &mut self.pages[index as usize];
        let cell = cell_size(class);
        let first = page.start + WORD + self.prefix;
        let last = first + (ROOM / cell - 1) * cell;
        // SAFETY: the page is mapped and unused, and all of these addresses are inside it.
        unsafe {
            write(page.start, index as usize);
            let mut link = first;
            while link < last {
                write(link, link + cell);
                link += cell;
            }
            write(last, 0);
        }
        *page = Page { start: page.start, free: first, cell: cell as u16, ..Page::default() };
        Some(index)
    }

    /// Maps one arena or, in a large space, a huge page of them.
    fn map_arena(&mut self) -> Option<()> {
        let huge = self.pages.len() * PAGE >= huge_from();
        let (len, align) = if huge { (HUGE_PAGE, HUGE_PAGE) } else { (ARENA, PAGE) };
        let first = u32::try_from(self.pages.len()).ok()?;
        let end = first.checked_add((len / PAGE) as u32)?;
        let mapping = Mapping::aligned(len, align)?;
        if huge {
            allow_huge_pages(mapping.range(), true);
        }
        let starts = mapping.range().step_by(PAGE);
        self.pages.extend(starts.map(|start| Page { start, ..Page::default() }));
        self.absent.extend((first..end).rev());
        self.mappings.push(mapping);
        Some(())
    }

    /// Frees an object of this space, to which nothing may point any more.
    #[inline(always)]
    pub(super) fn free(&mut self, object: Object) {
        self.free_cell(object.address());
    }

    #[inline(always)]
    fn free_cell(&mut self, cell: usize) {
        // SAFETY: the cell is in a page that is in use, and such a page starts with its index.
        let index = unsafe { read(cell & !(PAGE - 1)) };
        let page = &mut self.pages[index];
        let size = usize::from(page.cell);
        let next = mem::replace(&mut page.free, cell);
        // SAFETY: the cell is no longer an object's, and it starts `prefix` bytes earlier.
        unsafe {
            if self.verify {
                poison(cell - self.prefix..cell - self.prefix + size);
            }
            write(cell, next);
        }
        self.size -= size;
        page.taken -= 1;
        if page.taken == page.reopen_at || page.taken == 0 {
            self.refile(index);
        }
    }

    /// Puts a page that has free cells on the list where it now belongs.
    #[inline(never)]
    fn refile(&mut self, index: usize) {
        let page = &mut self.pages[index];
        let partial = &mut self.partial[class_of(usize::from(page.cell))];
        if page.taken == 0 {
            let listed = page.listed;
            *page = Page { start: page.start, ..Page::default() };
            self.spare.push(index as u32);
            if let Some(position) = listed {
                partial.swap_remove(position as usize);
                if let Some(&moved) = partial.get(position as usize) {
                    self.pages[moved as usize].listed = listed;
                }
            }
        } else if !page.sealed && page.listed.is_none() {
            page.listed = Some(partial.len() as u32);
            partial.push(index as u32);
        }
    }

    /// Frees the objects that `is_dead` picks, from page `*next` on, until `budget` bytes of pages
    /// are swept. Returns whether the last page was reached.
    #[inline]
    pub(super) fn sweep(
        &mut self,
        next: &mut usize,
        mut budget: usize,
        is_dead: impl Fn(Header) -> bool,
    ) -> bool {
        while let Some(page) = self.pages.get(*next) {
            if budget == 0 {
                return false;
            }
            if page.cell != 0 && !page.sealed {
                budget = budget.saturating_sub(PAGE);
                for cell in page.cells(self.prefix) {
                    // SAFETY: each cell of the page holds a header or a link, even once it empties.
                    if Header::decode(unsafe { read(cell) }).is_some_and(&is_dead) {
                        self.free_cell(cell);
                    }
                }
            }
            *next += 1;
        }
        true
    }

    /// The bytes of resident pages that are not in use.
    #[inline]
    pub(super) fn spare(&self) -> usize {
        self.spare.len() * PAGE
    }

    /// Returns spare pages to the kernel, until at most `keep` bytes of them are left.
    pub(super) fn trim(&mut self, keep: usize) {
        let mut excess = self.spare.split_off(self.spare.len().min(keep / PAGE));
        if keep == 0 {
            // A huge page brings in pages that were never asked for.
            excess.append(&mut self.absent);
        }
        excess.sort_unstable_by(|a, b| b.cmp(a));
        let start = |index: u32| self.pages[index as usize].start;
        for run in excess.chunk_by(|&above, &below| start(above) == start(below) + PAGE) {
            // SAFETY: these are adjacent pages of ours that are not in use.
            unsafe { discard(start(run[run.len() - 1])..start(run[0]) + PAGE) };
        }
        self.absent.append(&mut excess);
    }

    /// Gives the cells that each class has taken to allocate from back to their pages. Until then
    /// they count towards the size.
    pub(super) fn recall(&mut self) {
        for mut cell in mem::replace(&mut self.ready, [0; CLASSES]) {
            while cell != 0 {
                // SAFETY: a cell on a ready list holds a link.
                let next = unsafe { read(cell) };
                self.free_cell(cell);
                cell = next;
            }
        }
    }

    /// Stops allocation, and sweeping, in the pages now in use. With `holes_too` false, that goes
    /// only for pages that are full.
    pub(super) fn seal(&mut self, holes_too: bool) {
        self.recall();
        for page in self.pages.iter_mut().filter(|page| holes_too || page.free == 0) {
            (page.sealed, page.listed) = (true, None);
        }
        if holes_too {
            self.partial.iter_mut().for_each(Vec::clear);
            self.trim(0);
        } else {
            self.reopen();
        }
    }

    pub(super) fn unseal(&mut self) {
        self.pages.iter_mut().for_each(|page| page.sealed = false);
        self.reopen();
    }

    /// Offers every hole in the pages that are not sealed.
    fn reopen(&mut self) {
        for index in 0..self.pages.len() {
            if self.pages[index].free != 0 {
                self.refile(index);
            }
        }
    }
}

impl Space for Arenas {
    #[inline]
    fn size(&self) -> usize {
        self.size
    }

    fn for_each_object(&self, visit: &mut dyn FnMut(Object)) {
        for page in &self.pages {
            for cell in page.cells(self.prefix) {
                // SAFETY: each cell of a page in use holds a link, or else an object's header.
                unsafe {
                    if Header::decode(read(cell)).is_some() {
                        visit(Object::at(cell));
                    }
                }
            }
        }
    }

    fn pages(&self, ranges: &mut Vec<Range<usize>>) {
        ranges.extend(self.mappings.iter().map(Mapping::range));
    }
}

/// # Safety
/// `address` must be an aligned word in an arena.
#[inline]
unsafe fn read(address: usize) -> usize {
    // SAFETY: by the contract. Arenas stay mapped for as long as the space lives.
    unsafe { *(address as *const usize) }
}

/// # Safety
/// `address` must be an aligned word in an arena, outside any object.
#[inline]
unsafe fn write(address: usize, bits: usize) {
    // SAFETY: as for `read`.
    unsafe { *(address as *mut usize) = bits }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_small_size_has_a_class_that_fits_it() {
        for size in (WORD..=MAX_CELL).step_by(WORD) {
            let class = class_of(size);
            assert!(class < CLASSES && cell_size(class) >= size, "{size}");
            assert_eq!(class_of(cell_size(class)), class, "{size}");
        }
    }
}
