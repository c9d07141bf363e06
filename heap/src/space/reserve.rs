//! Address space that is set aside for the next collection's copies.

use super::MIB;
use super::mapping::Mapping;

/// Covers what any collection may need besides its copies: arenas come whole and aligned, and the
/// collector's stacks and tables come from `malloc`.
const SLACK: usize = 12 * MIB;

/// A collection that has moved half of the graph cannot be undone, so it must not be the one to
/// learn that the kernel has no more to give. Allocation asks first, and can return an error.
///
/// The mapping is never touched, so it costs no memory. It counts only where the kernel can refuse:
/// against `ulimit -v`, and under strict overcommit.
#[derive(Default)]
pub(crate) struct CopyReserve(Option<Mapping>);

impl CopyReserve {
    /// Holds room for `bytes` of copies. If the kernel refuses, it holds nothing, which leaves what
    /// it held to the collection that must follow.
    pub(crate) fn hold(&mut self, bytes: usize) -> Option<()> {
        let least = bytes + 2 * SLACK;
        if bytes > 0 && self.0.as_ref().is_none_or(|held| held.range().len() < least) {
            self.release();
            let roomy = Mapping::placeholder(least + least / 4);
            self.0 = Some(roomy.or_else(|| Mapping::placeholder(least))?);
        }
        Some(())
    }

    /// Gives the room back to the kernel, and returns whether `bytes` of copies will fit now.
    pub(crate) fn spend(&mut self, bytes: usize) -> bool {
        let fits = bytes == 0
            || self.0.as_ref().is_some_and(|held| held.range().len() >= bytes + SLACK)
            || Mapping::placeholder(bytes + SLACK).is_some();
        self.release();
        fits
    }

    pub(crate) fn release(&mut self) {
        self.0 = None;
    }
}
