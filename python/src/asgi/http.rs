//! An HTTP request: [`exchange`] is the connection's side of it, and [`channel`] the app's.

pub(super) mod channel;
pub(super) mod exchange;
pub(super) mod responder;
