//! The close codes that the server itself uses, from RFC 6455 and IANA's registry.

use crate::asgi::link::Closure;

pub(super) const NORMAL: u16 = 1000;
pub(super) const PROTOCOL_ERROR: u16 = 1002;
/// Never sent: the client's close frame had no code.
pub(super) const NO_CODE: u16 = 1005;
/// Never sent: there was no close frame.
pub(super) const ABNORMAL: u16 = 1006;
pub(super) const INVALID_DATA: u16 = 1007;
pub(super) const TOO_BIG: u16 = 1009;
pub(super) const INTERNAL_ERROR: u16 = 1011;
pub(super) const RESTART: u16 = 1012;

/// The most that a control frame holds. In a close frame, the code takes two bytes of it.
pub(super) const LONGEST_CONTROL: usize = 125;

pub(super) fn closure(code: u16, reason: &str) -> Closure {
    let fits = (0..=LONGEST_CONTROL - 2).rev().find_map(|length| reason.get(..length));
    Closure { code, reason: fits.unwrap_or_default().into() }
}

pub(super) fn may_be_sent(code: u16) -> bool {
    matches!(code, 1000..=1003 | 1007..=1014 | 3000..=4999)
}
