//! Finalizers and callbacks that wait to be called.

use std::any::Any;

use crate::word::Word;

/// A program's closure, with the collector's type erased.
pub(crate) type Callback = Box<dyn Any>;

/// A closure that waits for the collector to step aside. Even dropping one runs the program's
/// code, so those that will never be called wait here too, with no argument.
pub(crate) struct Due {
    pub(crate) callback: Callback,
    pub(crate) argument: Option<Word>,
}
