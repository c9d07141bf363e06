//! The types of value, built once for all collectors.

/// Defines a value that is known to be a container of one shape.
macro_rules! handle {
    ($(#[$doc:meta])* $name:ident, $cast:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        pub struct $name<'m>(Value<'m>);

        impl<'m> $name<'m> {
            #[inline]
            fn new(object: crate::object::Object) -> Self {
                Self(Value::from_word(object.into()))
            }

            #[inline]
            fn object(self) -> crate::object::Object {
                self.0.word.known_object()
            }
        }

        impl<'m> Value<'m> {
            #[doc = concat!("This value as a [`", stringify!($name), "`], if it is one.")]
            #[inline]
            pub fn $cast(self) -> Option<$name<'m>> {
                self.object_of(Shape::$name).map(|_| $name(self))
            }
        }

        impl<'m> From<$name<'m>> for Value<'m> {
            #[inline]
            fn from(handle: $name<'m>) -> Self {
                handle.0
            }
        }

        impl std::fmt::Debug for $name<'_> {
            /// Shows the address alone, since containers may form cycles.
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(f, "{}@{:#x}", stringify!($name), self.object().address())
            }
        }
    };
}

mod dict;
mod fixed;
mod index;
mod key;
mod list;
mod scalar;
mod storage;
mod view;
mod weak;

pub use dict::Dict;
pub use fixed::{Instance, Tuple};
pub use list::List;
pub use view::View;
pub use weak::Weak;
