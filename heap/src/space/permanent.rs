//! The permanent generation: spaces that were frozen in place, and that no collection visits.

use std::ops::Range;

use super::Space;
use crate::header::Flags;
use crate::object::{Object, Slot};

pub(crate) struct Permanent {
    spaces: Vec<Box<dyn Space>>,
    size: usize,
    /// The containers made permanent.
    pub(crate) containers: usize,
    /// Whether a freeze keeps new objects out of partly filled pages.
    pub(crate) sealing: bool,
}

impl Permanent {
    pub(crate) fn new() -> Self {
        Self { spaces: Vec::new(), size: 0, containers: 0, sealing: true }
    }

    /// Makes `object` permanent, as part of making every object so.
    pub(crate) fn admit(&mut self, object: Object) {
        object.slots().for_each(Self::retag);
        let header = object.header();
        if !header.has(Flags::PERMANENT) {
            object.flag(Flags::PERMANENT | Flags::GUARDED);
            self.containers += usize::from(header.is_tracked());
        }
    }

    /// Corrects a slot whose object is becoming permanent. Any other is left unwritten.
    pub(crate) fn retag(slot: Slot) {
        let word = slot.get();
        if word.mortal().is_some() {
            slot.set(word.frozen());
        }
    }

    /// Takes over a space whose objects have all been admitted.
    pub(crate) fn adopt(&mut self, space: impl Space + 'static) {
        if space.size() > 0 {
            self.size += space.size();
            self.spaces.push(Box::new(space));
        }
    }
}

impl Space for Permanent {
    fn size(&self) -> usize {
        self.size
    }

    fn for_each_object(&self, visit: &mut dyn FnMut(Object)) {
        self.spaces.iter().for_each(|space| space.for_each_object(visit));
    }

    fn pages(&self, ranges: &mut Vec<Range<usize>>) {
        self.spaces.iter().for_each(|space| space.pages(ranges));
    }
}
