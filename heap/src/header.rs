//! The word that starts every object: its shape, its flags and its length.

/// Bytes in a word, a header and a slot.
pub(crate) const WORD: usize = size_of::<usize>();

/// What an object's payload holds. Shapes from `Tuple` on hold slots, and the rest hold bytes.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum Shape {
    Int = 0,
    Float = 1,
    Str = 2,
    Bytes = 3,
    /// Bytes that the heap keeps for itself: a dict's index, or a reserved address.
    Raw = 4,
    Tuple = 8,
    List = 9,
    Dict = 10,
    Instance = 11,
    Weak = 12,
    /// The slots of a list or dict that has outgrown its own.
    Buffer = 13,
}

bitflags::bitflags! {
    /// A set of header bits.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub(crate) struct Flags: usize {
        /// Frozen for good. Every pointer to the object says so too.
        const PERMANENT = 1 << 5;
        /// The collector must hear of a pointer stored into this object.
        const GUARDED = 1 << 6;
        /// No longer young: minor collections leave it alone.
        const TENURED = 1 << 7;
        /// Lives in the mark-and-sweep space.
        const MATURE = 1 << 8;
        /// The mark bit. Which of its values means "reached" alternates between collections.
        const COLOR = 1 << 9;
        /// Has a finalizer that has not run.
        const FINALIZER = 1 << 10;
        /// `minimark`: a young object whose old address is reserved.
        const SHADOWED = 1 << 11;
        /// `hybrid`: a mature object on the list of those that point to moving ones.
        const LISTED = 1 << 12;
        /// `refcount`: a weak reference, or perhaps the target of one.
        const WEAK = 1 << 13;
        /// `refcount`: in the set being collected, and not yet known to be reachable.
        const SUSPECT = 1 << 14;
        /// `refcount`: on the tentatively unreachable list.
        const TENTATIVE = 1 << 15;
    }
}

/// From the low bit up: a one, 4 bits of shape, 11 flags, 8 bits of age, and 40 bits that give the
/// payload's length in bytes.
///
/// The one tells a header from the aligned addresses that replace it: a moved object's new home,
/// or the next cell of a free list.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct Header(usize);

const SHAPE_BITS: usize = 0b1_1110;
const CONTAINER: usize = (Shape::Tuple as usize) << 1;
const AGE_SHIFT: u32 = 16;
const LEN_SHIFT: u32 = 24;

impl Header {
    /// The longest payload, in bytes.
    pub(crate) const MAX_LEN: usize = usize::MAX >> LEN_SHIFT;

    #[inline]
    pub(crate) fn new(shape: Shape, len: usize) -> Self {
        debug_assert!(len <= Self::MAX_LEN);
        Self(len << LEN_SHIFT | (shape as usize) << 1 | 1)
    }

    /// The header that `bits` encode, unless they are an address.
    #[inline]
    pub(crate) fn decode(bits: usize) -> Option<Self> {
        (bits & 1 == 1).then_some(Self(bits))
    }

    #[inline]
    pub(crate) fn shape(self) -> Shape {
        match (self.0 & SHAPE_BITS) >> 1 {
            0 => Shape::Int,
            1 => Shape::Float,
            2 => Shape::Str,
            3 => Shape::Bytes,
            8 => Shape::Tuple,
            9 => Shape::List,
            10 => Shape::Dict,
            11 => Shape::Instance,
            12 => Shape::Weak,
            13 => Shape::Buffer,
            _ => Shape::Raw,
        }
    }

    #[inline]
    pub(crate) fn is(self, shape: Shape) -> bool {
        self.0 & SHAPE_BITS == (shape as usize) << 1
    }

    #[inline]
    pub(crate) fn is_container(self) -> bool {
        self.0 & CONTAINER != 0
    }

    /// Whether this is a container as a program sees them. A buffer counts as part of its owner.
    #[inline]
    pub(crate) fn is_tracked(self) -> bool {
        self.is_container() && !self.is(Shape::Buffer)
    }

    /// The payload's length in bytes.
    #[inline]
    pub(crate) fn len(self) -> usize {
        self.0 >> LEN_SHIFT
    }

    /// The bytes that the header and the padded payload take.
    #[inline]
    pub(crate) fn size(self) -> usize {
        (self.len() + 2 * WORD - 1) & !(WORD - 1)
    }

    /// Whether any of `flags` is set.
    #[inline]
    pub(crate) fn has(self, flags: Flags) -> bool {
        self.0 & flags.bits() != 0
    }

    /// Those of `flags` that are set.
    #[inline]
    pub(crate) fn only(self, flags: Flags) -> Flags {
        Flags::from_bits_retain(self.0) & flags
    }

    #[inline]
    pub(crate) fn with(self, flags: Flags) -> Self {
        Self(self.0 | flags.bits())
    }

    #[inline]
    pub(crate) fn without(self, flags: Flags) -> Self {
        Self(self.0 & !flags.bits())
    }

    /// How many of `hybrid`'s copying collections the object has survived.
    #[inline]
    pub(crate) fn age(self) -> u8 {
        (self.0 >> AGE_SHIFT) as u8
    }

    #[inline]
    pub(crate) fn older(self) -> Self {
        debug_assert!(self.age() < u8::MAX);
        Self(self.0 + (1 << AGE_SHIFT))
    }
}
