//! A heap's pages, boiled down to few enough cells to draw.

use std::ops::Range;

use coldfork_probe::{Inheritance, PageState, page_size};

use crate::comparison::PageMap;

const MAX_CELLS: u64 = 1600;

impl PageMap {
    /// Maps the inherited pages within `heap`, or all of them if the app names no heap.
    pub(super) fn read(inherited: &Inheritance, worker: u32, heap: &[Range<u64>]) -> Option<Self> {
        let everything = 0..u64::MAX;
        let ranges = if heap.is_empty() { std::slice::from_ref(&everything) } else { heap };
        let runs = inherited.page_states(worker, ranges).ok()?;
        Self::of(runs.iter().map(|run| ((run.end - run.start) / page_size(), run.state)))
    }

    fn of(runs: impl Iterator<Item = (u64, PageState)> + Clone) -> Option<Self> {
        let pages = runs.clone().map(|(pages, _)| pages).sum::<u64>();
        if pages == 0 {
            return None;
        }
        let pages_per_cell = pages.div_ceil(MAX_CELLS);
        let cells = vec![0; pages.div_ceil(pages_per_cell) as usize];
        let (mut copied, mut dropped) = (cells.clone(), cells);
        let states = runs.flat_map(|(pages, state)| std::iter::repeat_n(state, pages as usize));
        for (page, state) in states.enumerate() {
            let cell = page / pages_per_cell as usize;
            copied[cell] += u64::from(state == PageState::Copied);
            dropped[cell] += u64::from(state == PageState::Dropped);
        }
        Some(Self { page_bytes: page_size(), pages, pages_per_cell, copied, dropped })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_page_lands_in_its_cell() {
        let runs = [(4, PageState::Copied), (3196, PageState::Shared), (2, PageState::Dropped)];
        let map = PageMap::of(runs.into_iter()).unwrap();
        assert_eq!((map.pages, map.pages_per_cell, map.copied.len()), (3202, 3, 1068));
        assert_eq!(map.copied[..3], [3, 1, 0]);
        assert_eq!(map.dropped[1065..], [0, 1, 1]);
        assert!(PageMap::of([].into_iter()).is_none());
    }
}
