//! What the collector has done, and which pages a collection writes to.

use super::image::Image;
use super::interpreter::Layout;

const GENERATIONS: usize = 3;

/// A list's head, a threshold and a count.
const GENERATION_BYTES: u64 = 24;

/// The low bits of a link.
const FLAGS: u64 = 3;

/// How many collections each generation has had, the youngest first. A fork inherits the counts.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Collections([u64; GENERATIONS]);

impl Collections {
    pub(super) fn read(image: &Image, layout: &Layout, interpreter: u64) -> Self {
        let collecting = collecting(layout, interpreter);
        if layout.version.minor < 15 {
            return Self([3, 2, 1].map(|back| image.word(collecting - 24 * back)));
        }
        // Each generation has a ring of 64-byte records, and then an index.
        let rings = image.pointer(collecting - 8);
        Self([(0, 11), (712, 3), (912, 3)].map(|(ring, records)| {
            (0..records).map(|it| image.word(rings + ring + 64 * it + 16)).max().unwrap_or(0)
        }))
    }

    /// How many generations one of two processes has examined since one forked the other.
    pub(super) fn generations_since(self, parent: Self) -> u8 {
        let oldest = (0..GENERATIONS).rev().find(|&it| self.0[it] != parent.0[it]);
        oldest.map_or(0, |it| it as u8 + 1)
    }

    pub(super) fn full_since(self, parent: Self) -> i64 {
        self.0[2].wrapping_sub(parent.0[2]) as i64
    }
}

/// Visits each object that is tracked and not frozen, with the youngest generation whose collection
/// examines it.
pub(super) fn each_tracked(
    image: &Image,
    layout: &Layout,
    interpreter: u64,
    mut visit: impl FnMut(u64, u8),
) {
    let first = youngest_generation(image, layout, interpreter);
    // These releases collect both of their old spaces in increments, which count as generation 1.
    let is_incremental = layout.version.minor == 14 && layout.version.micro <= 4;
    let heads = first..first + 4 * GENERATION_BYTES;
    let mut budget = image.resident_bytes() / 32;
    for generation in 0..GENERATIONS as u8 {
        let mut links = first + u64::from(generation) * GENERATION_BYTES;
        while budget > 0 {
            // A list that is relinked meanwhile may end at another's head.
            links = image.word(links) & !FLAGS;
            if heads.contains(&links) || image.word(links) == 0 {
                break;
            }
            visit(links, if is_incremental { generation.min(1) } else { generation });
            budget -= 1;
        }
    }
}

fn youngest_generation(image: &Image, layout: &Layout, interpreter: u64) -> u64 {
    // The permanent generation and the statistics lie between the generations and `collecting`.
    let statistics = if layout.version.minor < 15 { 72 } else { 8 };
    let after = collecting(layout, interpreter) - statistics - GENERATION_BYTES;
    match layout.version.minor {
        // So does a pointer to the youngest. Some builds align the lists to only four bytes.
        13 => image.word(after - 8).min(after),
        _ => after - GENERATIONS as u64 * GENERATION_BYTES,
    }
}

fn collecting(layout: &Layout, interpreter: u64) -> u64 {
    interpreter + layout.interpreter.collector + layout.collecting
}
