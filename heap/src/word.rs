//! A value as it is stored: one tagged word.

#![allow(unsafe_code)]

/// A value without its scope's brand.
///
/// | low bits | meaning |
/// |---|---|
/// | `..1` | a 63-bit integer |
/// | `000` | a pointer to an object that the collector manages |
/// | `100` | a pointer to a permanent object |
/// | `010` | a constant |
///
/// Permanence is a property of the pointer, so that counting and tracing can pass over a frozen
/// object without touching its page. A freeze retags every pointer in the heap at once, so two
/// words for one object are always equal.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
#[repr(transparent)]
pub(crate) struct Word(usize);

const PERMANENT: usize = 0b100;

impl Word {
    pub(crate) const NULL: Self = Self(0b00_010);
    pub(crate) const FALSE: Self = Self(0b01_010);
    pub(crate) const TRUE: Self = Self(0b10_010);
    /// The key of a dict entry that was removed. It never reaches a program.
    pub(crate) const VACANT: Self = Self(0b11_010);

    /// The word for `n`, if `n` fits in 63 bits.
    #[inline]
    pub(crate) fn int(n: i64) -> Option<Self> {
        n.checked_mul(2).map(|doubled| Self(doubled as usize | 1))
    }

    /// The word for a length or an index, which always fits.
    #[inline]
    pub(crate) fn index(n: usize) -> Self {
        Self(n << 1 | 1)
    }

    #[inline]
    pub(crate) fn as_int(self) -> Option<i64> {
        (self.0 & 1 == 1).then_some(self.0 as i64 >> 1)
    }

    /// The inverse of [`Word::index`].
    #[inline]
    pub(crate) fn as_index(self) -> usize {
        debug_assert!(self.0 & 1 == 1);
        self.0 >> 1
    }

    #[inline]
    pub(crate) fn bits(self) -> usize {
        self.0
    }

    /// # Safety
    /// `address` must be that of an object's header.
    #[inline]
    pub(crate) unsafe fn pointer(address: usize) -> Self {
        Self(address)
    }

    /// Where this points, whether or not the object is permanent.
    #[inline]
    pub(crate) fn address(self) -> Option<usize> {
        (self.0 & 0b11 == 0).then_some(self.0 & !PERMANENT)
    }

    /// Where this points, unless the object is permanent.
    #[inline]
    pub(crate) fn mortal_address(self) -> Option<usize> {
        (self.0 & 0b111 == 0).then_some(self.0)
    }

    /// This word as it must read once every object has become permanent.
    #[inline]
    pub(crate) fn frozen(self) -> Self {
        if self.mortal_address().is_some() { Self(self.0 | PERMANENT) } else { self }
    }
}
