//! What WSGI and ASGI both do with a request or a response.

pub(crate) mod buffers;
pub(crate) mod file_region;
pub(crate) mod forwarded;
pub(crate) mod headers;
pub(crate) mod room;
#[allow(unsafe_code)]
mod unfinished_bytes;
