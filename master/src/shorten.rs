//! Fitting text into a packet.

use std::borrow::Cow;

/// `text`, less its middle if it is longer than `room`: a traceback's last lines matter most.
pub(crate) fn shorten(text: &str, room: usize) -> Cow<'_, str> {
    if text.len() <= room {
        return text.into();
    }
    let head = (0..=room / 2).rfind(|&at| text.is_char_boundary(at)).unwrap_or(0);
    let tail = (text.len() - room / 2..).find(|&at| text.is_char_boundary(at)).unwrap_or(0);
    format!("{}…{}", &text[..head], &text[tail..]).into()
}
