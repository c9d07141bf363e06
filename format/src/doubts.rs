//! Sizes and times that are legal, but look as if their unit was forgotten or mistaken.

use std::time::Duration;

use crate::units;

const KIB: u64 = 1 << 10;

/// A warning, and its help.
pub type Doubt = (String, String);

/// Doubts a `size` below the `least` that makes sense, and suggests `unit`. Zero turns a limit off.
pub fn size(flag: &str, size: u64, least: u64, unit: &str) -> Option<Doubt> {
    (1..least).contains(&size).then(|| {
        let meant = if size.is_multiple_of(KIB) && size > 16 * KIB { size / KIB } else { size };
        let warning = format!("--{flag} is only {}", units::bytes(size));
        (warning, format!("a bare number is in bytes; did you mean {meant}{unit}?"))
    })
}

/// Doubts a `time` that is very short, or that is a round number past `most`, as milliseconds are.
pub fn time(flag: &str, time: Duration, most: Duration) -> Option<Doubt> {
    let (shown, seconds) = (units::duration(time), time.as_secs());
    if (Duration::from_nanos(1)..Duration::from_millis(100)).contains(&time) {
        let meant = time.as_millis().max(1);
        Some((format!("--{flag} is only {shown}"), format!("did you mean {meant}s?")))
    } else if time > most && seconds.is_multiple_of(500) {
        let help = format!("a bare number is in seconds; did you mean {seconds}ms?");
        Some((format!("--{flag} is as long as {shown}"), help))
    } else {
        None
    }
}
