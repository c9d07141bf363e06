//! Scopes: the only place where a program can touch objects.

#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::fmt;
use std::marker::PhantomData;
use std::rc::Rc;

use crate::collector::{Collector, Refcount};
use crate::error::{Error, Result};
use crate::header::{Header, Shape, WORD};
use crate::object::Object;
use crate::root_set::{Callback, Root};
use crate::state::State;
use crate::value::{Brand, Value};
use crate::word::Word;

/// What a [`Callback`] holds.
type Hook<C> = Box<dyn for<'a> FnOnce(Scope<'a, C>, Value<'a>)>;

/// The right to allocate, load and store, for the length of one [`Heap::mutate`](crate::Heap::mutate).
///
/// Values carry the scope's lifetime `'m`, which exists only inside the closure. So a value cannot
/// be returned from its scope:
///
/// ```compile_fail
/// # let mut heap: coldfork_heap::Heap = Default::default();
/// let escaped = heap.mutate(|m| m.str("text").unwrap());
/// ```
///
/// nor stored outside it:
///
/// ```compile_fail,E0521
/// # let mut heap: coldfork_heap::Heap = Default::default();
/// let mut escaped = None;
/// heap.mutate(|m| escaped = m.list(&[]).ok());
/// ```
///
/// and neither can the text that it lends:
///
/// ```compile_fail,E0521
/// # let mut heap: coldfork_heap::Heap = Default::default();
/// let mut escaped = None;
/// heap.mutate(|m| escaped = m.str("text").unwrap().as_str());
/// ```
///
/// It cannot be put into another heap:
///
/// ```compile_fail,E0521
/// # let [mut heap, mut other]: [coldfork_heap::Heap; 2] = Default::default();
/// heap.mutate(|m| {
///     let text = m.str("text").unwrap();
///     other.mutate(|n| drop(n.root(text)));
/// });
/// ```
///
/// A finalizer, which runs in a later scope, cannot capture it:
///
/// ```compile_fail,E0521
/// # let mut heap: coldfork_heap::Heap = Default::default();
/// heap.mutate(|m| {
///     let text = m.str("text").unwrap();
///     m.instance_with_finalizer(&[], move |_, _| println!("{text:?}")).unwrap();
/// });
/// ```
///
/// Nothing can collect while it exists:
///
/// ```compile_fail,E0499
/// # let mut heap: coldfork_heap::Heap = Default::default();
/// heap.mutate(|m| heap.collect(coldfork_heap::Generation::Old));
/// ```
///
/// And it stays on its thread:
///
/// ```compile_fail,E0277
/// # let mut heap: coldfork_heap::Heap = Default::default();
/// heap.mutate(|m| {
///     let list = m.list(&[]).unwrap();
///     std::thread::scope(|threads| drop(threads.spawn(move || list.len())));
/// });
/// ```
///
/// To keep a value, make a [`Root`]:
///
/// ```
/// # let mut heap: coldfork_heap::Heap = Default::default();
/// let kept = heap.mutate(|m| m.root(m.str("text").unwrap()));
/// heap.mutate(|m| assert_eq!(kept.get(m).as_str(), Some("text")));
/// ```
pub struct Scope<'m, C: Collector = Refcount> {
    state: &'m UnsafeCell<State<C>>,
    brand: Brand<'m>,
}

impl<C: Collector> Scope<'_, C> {
    #[inline]
    pub(crate) fn enter<R>(
        state: &mut State<C>,
        work: impl for<'m> FnOnce(Scope<'m, C>) -> R,
    ) -> R {
        work(Scope { state: UnsafeCell::from_mut(state), brand: PhantomData })
    }

    /// Erases a closure's type, for the side tables to hold.
    pub(crate) fn callback(
        hook: impl for<'a> FnOnce(Scope<'a, C>, Value<'a>) + 'static,
    ) -> Callback {
        Box::new(Box::new(hook) as Hook<C>)
    }
}

impl<'m, C: Collector> Scope<'m, C> {
    /// Keeps `value` beyond this scope.
    #[inline]
    pub fn root(self, value: impl Into<Value<'m>>) -> Root {
        let word = value.into().word;
        self.with(|state| C::root(&state.root_set, word))
    }

    /// A number that no other living value of this heap has. It stays the same when the object
    /// moves or is frozen, and may be used again once the object has died.
    ///
    /// Under a moving collector the first call for an object takes memory, and so can fail.
    pub fn id(self, value: impl Into<Value<'m>>) -> Result<u64> {
        let word = value.into().word;
        let Some(object) = word.object() else { return Ok(word.bits() as u64) };
        let id = self.with(|state| state.plan.id(&mut state.root_set, word));
        id.map(|id| id as u64).ok_or_else(|| Error::OutOfMemory { size: object.header().size() })
    }

    /// Lends the state to `work`, which must neither use a scope nor run the program's code. That
    /// includes the program's `Into` conversions and destructors.
    #[inline]
    pub(crate) fn with<R>(self, work: impl FnOnce(&mut State<C>) -> R) -> R {
        // SAFETY: `enter` borrowed the state exclusively for `'m`, scopes stay on one thread, and
        // by the rule above no other loan is live.
        work(unsafe { &mut *self.state.get() })
    }

    /// Gives the program a word from a slot or a side table of this heap.
    #[inline]
    pub(crate) fn load(self, word: Word) -> Value<'m> {
        self.with(|state| state.plan.hold(word));
        Value::from_word(word)
    }

    #[inline]
    pub(crate) fn store(self, object: Object, index: usize, word: Word) {
        self.with(|state| state.store(object, index, word));
    }

    /// Calls a queued callback. The queue's reference to `argument` passes to this scope.
    pub(crate) fn call(self, callback: Callback, argument: Word) {
        let value = self.load(argument);
        self.with(|state| state.plan.release(argument));
        let hook = callback.downcast::<Hook<C>>().expect("a scope of this heap made the callback");
        hook(self, value);
    }

    /// The header for `count` items of `unit` bytes, unless no object can be that large.
    #[inline]
    pub(crate) fn header(self, shape: Shape, count: usize, unit: usize) -> Result<Header> {
        if count > Header::MAX_LEN / unit {
            return Err(self.with(|state| state.refusal(count.saturating_mul(unit))));
        }
        Ok(Header::new(shape, count * unit))
    }

    #[inline]
    pub(crate) fn leaf(self, shape: Shape, bytes: &[u8]) -> Result<Value<'m>> {
        let header = self.header(shape, bytes.len(), 1)?;
        let object = self.with(|state| state.allocate(header))?;
        object.fill(bytes);
        Ok(Value::from_word(object.into()))
    }

    /// A container of `len` slots, which start as `words` and then nulls.
    #[inline]
    pub(crate) fn container(
        self,
        shape: Shape,
        len: usize,
        words: impl IntoIterator<Item = Word>,
    ) -> Result<Object> {
        let header = self.header(shape, len, WORD)?;
        let object = self.with(|state| state.allocate(header))?;
        object.initialize(header, words, C::retain);
        Ok(object)
    }
}

impl Root {
    /// The value.
    ///
    /// # Panics
    /// If `m` is a scope of another heap.
    #[inline]
    pub fn get<'m, C: Collector>(&self, m: Scope<'m, C>) -> Value<'m> {
        self.check(m);
        m.load(self.table.get(self.index))
    }

    /// Keeps another value instead.
    ///
    /// # Panics
    /// If `m` is a scope of another heap.
    #[inline]
    pub fn set<'m, C: Collector>(&self, m: Scope<'m, C>, value: impl Into<Value<'m>>) {
        let word = value.into().word;
        self.check(m);
        C::retain(word);
        let old = self.table.replace(self.index, word);
        m.with(|state| state.plan.release(old));
    }

    #[inline]
    fn check<C: Collector>(&self, m: Scope<'_, C>) {
        let is_ours = m.with(|state| Rc::ptr_eq(&self.table, &state.root_set.roots));
        assert!(is_ours, "this root belongs to another heap");
    }
}

impl<C: Collector> Clone for Scope<'_, C> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<C: Collector> Copy for Scope<'_, C> {}

impl<C: Collector> fmt::Debug for Scope<'_, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scope").field("collector", &C::KIND).finish_non_exhaustive()
    }
}
