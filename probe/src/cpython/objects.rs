//! The layout of objects in a standard 64-bit build: their types, their memory and their references.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::allocator;
use super::image::{Image, is_pointer};
use super::names::{Name, Names};

/// Longer text is cut.
const LONGEST_NAME: usize = 200;

/// A count and a type.
pub(super) const HEADER: u64 = 16;
/// The collector's two links, which come before the header.
pub(super) const LINKS: u64 = 16;

const TP_NAME: u64 = 24;
const TP_BASICSIZE: u64 = 32;
const TP_ITEMSIZE: u64 = 40;
const TP_FLAGS: u64 = 168;
const TP_BASE: u64 = 256;
const TP_DICT: u64 = 264;
const STATIC_TYPE_BYTES: u64 = 416;

const INLINE_VALUES: u64 = 1 << 2;
const MANAGED_WEAKREF: u64 = 1 << 3;
const MANAGED_DICT: u64 = 1 << 4;
const HEAP_TYPE: u64 = 1 << 9;
const READY: u64 = 1 << 12;
const HAS_GC: u64 = 1 << 14;
const IS_METATYPE: u64 = 1 << 31;

/// The built-in type whose layout an object has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shape {
    Int,
    Float,
    Str,
    Bytes,
    Tuple,
    List,
    Dict,
    Set,
    Type,
    Code,
    Module,
    Weak,
    /// A generator or a frame, whose length is nowhere in it.
    Frame,
    /// Any word of it may be a reference.
    Other,
}

impl Shape {
    fn of_builtin(name: &str) -> Option<Self> {
        Some(match name {
            "int" => Self::Int,
            "float" => Self::Float,
            "str" => Self::Str,
            "bytes" => Self::Bytes,
            "tuple" => Self::Tuple,
            "list" => Self::List,
            "dict" | "frozendict" => Self::Dict,
            "set" | "frozenset" => Self::Set,
            "type" => Self::Type,
            "code" => Self::Code,
            "module" => Self::Module,
            "generator" | "coroutine" | "async_generator" | "frame" => Self::Frame,
            "weakref.ReferenceType" | "weakref.ProxyType" | "weakref.CallableProxyType" => {
                Self::Weak
            }
            _ => return None,
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Type {
    pub(super) name: Name,
    pub(super) shape: Shape,
    flags: u64,
    basic_size: u64,
    item_size: u64,
}

/// The types that have been met, by address.
#[derive(Default)]
pub(super) struct Types(FxHashMap<u64, Type>);

impl Types {
    /// The object at `address`, if what is there looks like a live one.
    pub(super) fn object(
        &mut self,
        image: &Image,
        names: &mut Names,
        address: u64,
    ) -> Option<Object> {
        // A count has 32 bits. Above it, 3.14 keeps a few flags from bit 48.
        let count = if is_pointer(address) { image.word(address) } else { 0 };
        if count as u32 == 0 || count & 0xff00_ffff_0000_0000 != 0 {
            return None;
        }
        let type_address = image.pointer(address + 8);
        let of = match self.0.get(&type_address) {
            Some(&known) => known,
            None => {
                let new = Type::read(image, names, type_address)?;
                *self.0.entry(type_address).or_insert(new)
            }
        };
        Some(Object { address, of, type_address, is_mortal: count as i32 > 0 })
    }
}

impl Type {
    fn read(image: &Image, names: &mut Names, address: u64) -> Option<Self> {
        let flags_of = |address| image.word(address + TP_FLAGS);
        let metatype = image.pointer(address + 8);
        let is_metatype = |it| flags_of(it) & (IS_METATYPE | READY) == IS_METATYPE | READY;
        if metatype == 0 || !is_metatype(metatype) || !is_metatype(image.pointer(metatype + 8)) {
            return None;
        }
        let flags = flags_of(address);
        let [basic_size, item_size] =
            [TP_BASICSIZE, TP_ITEMSIZE].map(|it| image.word(address + it));
        if flags & READY == 0 || !(HEADER..1 << 20).contains(&basic_size) || item_size >= 1 << 16 {
            return None;
        }
        let name_of = |address| {
            let bytes = image.bytes(image.word(address + TP_NAME)).take(LONGEST_NAME);
            String::from_utf8_lossy(&Vec::from_iter(bytes.take_while(|&it| it != 0))).into_owned()
        };
        let bases = std::iter::successors(Some(address), |it| Some(image.pointer(it + TP_BASE)));
        let built_in =
            bases.take_while(|&it| it != 0).take(64).filter(|&it| flags_of(it) & HEAP_TYPE == 0);
        let shape =
            { built_in }.find_map(|it| Shape::of_builtin(&name_of(it))).unwrap_or(Shape::Other);

        let mut name = name_of(address);
        if flags & HEAP_TYPE != 0
            && !name.contains('.')
            && let Some(module) = item(image, image.pointer(address + TP_DICT), "__module__", 64)
        {
            name = format!("{}.{name}", text(image, module));
        }
        Some(Self { name: names.add(&name), shape, flags, basic_size, item_size })
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Object {
    pub(super) address: u64,
    pub(super) of: Type,
    pub(super) type_address: u64,
    /// Whether taking a reference to it writes its count.
    pub(super) is_mortal: bool,
}

/// One part of an object.
pub(super) enum Part {
    /// The object itself, and the words in it that the interpreter fills in at their first use.
    Body { range: Range<u64>, caches: Range<u64> },
    /// Memory that it alone holds, such as a list's items.
    Buffer { range: Range<u64>, caches: Range<u64> },
    /// Every `step` bytes there is a reference, or a null.
    References { range: Range<u64>, step: u64 },
    /// Any word may be a reference, or point to a block from an allocator.
    Fields(Range<u64>),
}

impl Object {
    /// Whether it is sure to refer to nothing.
    pub(super) fn is_leaf(&self) -> bool {
        matches!(self.of.shape, Shape::Int | Shape::Float | Shape::Str | Shape::Bytes)
            && self.of.flags & HEAP_TYPE == 0
    }

    pub(super) fn parts(&self, image: &Image, mut part: impl FnMut(Part)) {
        let Self { address: at, of: Type { shape, flags, basic_size, item_size, .. }, .. } = *self;
        let word = |offset| image.word(at + offset);
        let start = at
            - if flags & HAS_GC != 0 { LINKS } else { 0 }
            - if flags & (MANAGED_DICT | MANAGED_WEAKREF) != 0 { 16 } else { 0 };
        let fixed_end = at + basic_size;
        let end_after = |items: u64| fixed_end.saturating_add(items.saturating_mul(item_size));
        let mut buffer = |start, length, caches| {
            if let Some(range) = image.allocation(start, length) {
                part(Part::Buffer { range, caches });
            }
        };
        let slots = |start: u64, count: u64, step: u64| {
            Some(Part::References {
                range: start..start.checked_add(count.checked_mul(step)?)?,
                step,
            })
        };
        let (hash, nothing) = (at + 24..at + 32, 0..0);
        let (mut end, mut caches, mut fields) = (fixed_end, 0..0, at + HEADER..fixed_end);
        let mut references = [None, None, None];
        match shape {
            Shape::Int => (end, fields) = (end_after((word(16) >> 3).max(1)), nothing),
            Shape::Float => fields.start = at + 24,
            Shape::Bytes => (end, caches, fields) = (end_after(word(16)), hash, nothing),
            Shape::Str => {
                let Text { data, width, length, is_compact } = Text::at(image, at);
                let bytes = length.saturating_add(1).saturating_mul(width);
                if is_compact {
                    (end, fields) = (data.saturating_add(bytes), nothing);
                } else {
                    fields.start = at + 64;
                    buffer(data, bytes, nothing);
                }
                caches = hash.start..if is_compact { data } else { hash.end };
            }
            Shape::Tuple => {
                (end, caches, fields) = (end_after(word(16)), hash.start..fixed_end, nothing);
                references[0] = slots(fixed_end, word(16), 8);
            }
            Shape::List => {
                let (items, capacity) = (image.pointer(at + 24), word(32));
                buffer(items, capacity.saturating_mul(8), nothing);
                references[0] = slots(items, word(16).min(capacity), 8);
                fields.start = at + 40;
            }
            Shape::Set => {
                let (table, entries) = (image.pointer(at + 40), word(32).saturating_add(1));
                if table != at + 64 {
                    buffer(table, entries.saturating_mul(16), nothing);
                }
                references[0] = slots(table, entries, 16);
                (caches, fields.start) = (at + 48..at + 56, at + 192);
            }
            Shape::Dict => {
                if let Some(keys) = Keys::of(image, at).filter(|it| image.word(it.address) == 1) {
                    let version = keys.address + 8..keys.address + 16;
                    buffer(keys.address, keys.bytes, version);
                    references[0] = slots(keys.first_key, keys.count, keys.step);
                    references[1] = slots(keys.first_key + 8, keys.count, keys.step);
                }
                // The values of a dict that shares its keys with a class.
                if let values @ 1.. = image.pointer(at + 40) {
                    let (capacity, is_embedded) = (image.byte(values), image.byte(values + 2) != 0);
                    if !is_embedded {
                        buffer(values, values_bytes(capacity), nothing);
                    }
                    references[2] = slots(values + 8, capacity.into(), 8);
                }
                (caches, fields.start) = (hash, at + 48);
            }
            Shape::Type if word(TP_FLAGS) & HEAP_TYPE == 0 => {
                (end, fields.end) = (at + STATIC_TYPE_BYTES, at + STATIC_TYPE_BYTES);
                caches = at + HEADER..end;
            }
            Shape::Type | Shape::Code => {
                end = end_after(word(16));
                caches = at + HEADER..end;
            }
            // It does not keep its referent alive.
            Shape::Weak => fields.start = at + 24,
            Shape::Frame => {
                end = allocator::block_at(image, start).map_or(end, |block| block.end);
                fields.end = end;
            }
            Shape::Other if item_size != 0 => {
                let most = allocator::block_at(image, start).map_or(end, |block| block.end);
                end = end_after(word(16)).min(most).max(end);
                fields.end = end;
            }
            Shape::Module | Shape::Other => {}
        }
        if flags & INLINE_VALUES != 0 {
            let capacity = image.byte(fixed_end);
            end = fixed_end + values_bytes(capacity);
            if image.byte(fixed_end + 3) != 0 {
                references[2] = slots(fixed_end + 8, capacity.into(), 8);
            }
        }
        // A length that leads out of the heap is wrong, and so are the references that it implies.
        let is_sound = end - start <= 4096 || image.allocation(start, end - start).is_some();
        part(Part::Body { range: start..if is_sound { end } else { fixed_end }, caches });
        if flags & MANAGED_DICT != 0 {
            part(Part::References { range: at - 24..at - 16, step: 8 });
        }
        if is_sound {
            references.into_iter().flatten().for_each(&mut part);
            part(Part::Fields(fields));
        }
    }
}

/// Four counts, the values, and a byte for the order of each.
fn values_bytes(capacity: u8) -> u64 {
    8 + 8 * u64::from(capacity) + u64::from(capacity).next_multiple_of(8)
}

/// A dict's table.
struct Keys {
    address: u64,
    bytes: u64,
    /// Each value follows its key.
    first_key: u64,
    count: u64,
    step: u64,
}

impl Keys {
    fn of(image: &Image, dict: u64) -> Option<Self> {
        let address = image.pointer(dict + 32);
        let [log_size, log_index_bytes, kind, ..] = image.word(address + 8).to_ne_bytes();
        if log_size > 40 || !(log_size..=log_size + 3).contains(&log_index_bytes) {
            return None;
        }
        // Only where keys may be other than strings does an entry begin with a hash.
        let step = if kind == 0 { 24 } else { 16 };
        let (entries, capacity) = (32 + (1 << log_index_bytes), (2 << log_size) / 3);
        Some(Self {
            address,
            bytes: entries + capacity * step,
            first_key: address + entries + step - 16,
            count: image.word(address + 24).min(capacity),
            step,
        })
    }
}

/// The keys and values of a dict that has a table of its own, in order, among its first `most`.
pub(super) fn items(image: &Image, dict: u64, most: u64) -> impl Iterator<Item = (u64, u64)> {
    let entries = Keys::of(image, dict).into_iter().flat_map(move |keys| {
        let end = keys.first_key + keys.count.min(most) * keys.step;
        (keys.first_key..end).step_by(keys.step as usize)
    });
    let items = entries.map(|key| (image.pointer(key), image.pointer(key + 8)));
    items.filter(|&(key, value)| key != 0 && value != 0)
}

/// The value of the string `key`, among the first `most` entries of `dict`.
pub(super) fn item(image: &Image, dict: u64, key: &str, most: u64) -> Option<u64> {
    let is_it = |it| image.word(it + 16) == key.len() as u64 && text(image, it) == key;
    items(image, dict, most).find(|&(it, _)| is_it(it)).map(|(_, value)| value)
}

struct Text {
    data: u64,
    width: u64,
    length: u64,
    is_compact: bool,
}

impl Text {
    fn at(image: &Image, address: u64) -> Self {
        let state = image.byte(address + 32);
        let (width, is_compact, is_ascii) = (state >> 2 & 7, state & 32 != 0, state & 64 != 0);
        let data = match (is_compact, is_ascii) {
            (true, true) => address + 40,
            (true, false) => address + 56,
            (false, _) => image.pointer(address + 56),
        };
        Self { data, width: width.clamp(1, 4).into(), length: image.word(address + 16), is_compact }
    }
}

/// The string at `address`, or `?` if something else is there. A long one ends in `…`.
pub(super) fn text(image: &Image, address: u64) -> String {
    const IS_STR: u64 = 1 << 28;
    if image.word(image.pointer(address + 8) + TP_FLAGS) & IS_STR == 0 {
        return "?".to_owned();
    }
    let Text { data, width, length, .. } = Text::at(image, address);
    let character = |index| {
        let bytes = (0..width).rev().map(|byte| image.byte(data + index * width + byte));
        let code = bytes.fold(0, |code, byte| code << 8 | u32::from(byte));
        char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER)
    };
    let shown = length.min(LONGEST_NAME as u64);
    (0..shown).map(character).chain((shown < length).then_some('…')).collect()
}
