//! A WebSocket: [`handshake`] and then [`session`] are the connection's side of it, and
//! [`channel`] is the app's.
//!
//! Frames, fragments and permessage-deflate are the `yawc` crate's.

pub(super) mod channel;
mod close;
pub(super) mod handshake;
mod session;
