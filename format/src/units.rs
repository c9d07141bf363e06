//! Sizes, counts and durations, as people read and write them.
//!
//! ```
//! use coldfork_format::units;
//!
//! assert_eq!(units::bytes(units::parse_bytes("1.5GiB")?), "1.5 GiB");
//! assert_eq!(units::duration(units::parse_duration("0.25")?), "250 ms");
//! assert_eq!(units::count(1_234_567), "1,234,567");
//! # Ok::<(), units::ParseError>(())
//! ```

use std::time::Duration;

/// Why some text is not a size or a duration.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(&'static str);

const TOO_LARGE: ParseError = ParseError("the number is too large");

/// A size in binary units: `512 B`, `1.5 MiB`, `118 MiB`.
pub fn bytes(bytes: u64) -> String {
    if bytes < 1024 {
        return format!("{bytes} B");
    }
    let mut value = bytes as f64 / 1024.0;
    for unit in ["KiB", "MiB", "GiB", "TiB", "PiB"] {
        if value < 1023.5 {
            return with_unit(value, unit);
        }
        value /= 1024.0;
    }
    with_unit(value, "EiB")
}

/// A count with its thousands marked: `12,345`.
pub fn count(count: u64) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", self::count(count / 1000), count % 1000),
    }
}

/// A count and the thing counted: `1 worker`, `2,500 requests`.
pub fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// A duration in the unit that suits it: `850 µs`, `1.2 s`, `3 min 20 s`.
pub fn duration(duration: Duration) -> String {
    let seconds = duration.as_secs_f64();
    let whole = seconds.round() as u64;
    match duration.as_nanos() {
        0 => "0 s".to_owned(),
        nanoseconds @ 1..1_000 => format!("{nanoseconds} ns"),
        1_000..999_500 => with_unit(seconds * 1e6, "µs"),
        999_500..999_500_000 => with_unit(seconds * 1e3, "ms"),
        _ if whole < 120 => with_unit(seconds, "s"),
        _ if whole < 3600 => format!("{} min {} s", whole / 60, whole % 60),
        _ if whole < 86_400 => format!("{} h {} min", whole / 3600, whole / 60 % 60),
        _ => format!("{} d {} h", whole / 86_400, whole / 3600 % 24),
    }
}

fn with_unit(value: f64, unit: &str) -> String {
    let decimals = usize::from(value < 99.95);
    format!("{value:.decimals$} {unit}")
}

/// Reads a size such as `512MiB`, `1.5g` or `4096`.
///
/// `K`, `Ki` and `KiB` are 1,024 bytes and `kB` is 1,000, in any letter case, and so on up to `T`.
pub fn parse_bytes(text: &str) -> Result<u64, ParseError> {
    const EXPECTED: ParseError =
        ParseError("expected a size such as 4096, 64KiB, 512MiB or 1.5GiB");
    let text = text.trim().to_ascii_lowercase();
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number: f64 = text[..text.len() - unit.len()].parse().map_err(|_| EXPECTED)?;
    let scale = match unit.trim_start().as_bytes() {
        b"" | b"b" => 1,
        [prefix, suffix @ ..] => {
            let power = b"kmgt".iter().position(|known| known == prefix).ok_or(EXPECTED)?;
            let base: u64 = match suffix {
                b"" | b"i" | b"ib" => 1024,
                b"b" => 1000,
                _ => return Err(EXPECTED),
            };
            base.pow(power as u32 + 1)
        }
    };
    u64::try_from((number * scale as f64).round() as u128).map_err(|_| TOO_LARGE)
}

/// Reads a duration such as `500ms`, `1.5s` or `1h30m`. A bare number is in seconds.
pub fn parse_duration(text: &str) -> Result<Duration, ParseError> {
    let text = text.trim();
    let duration = match (text.parse::<f64>(), humantime::parse_duration(text)) {
        (Ok(seconds), _) if seconds.is_finite() && seconds >= 0.0 => {
            Some(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
        }
        (_, Err(humantime::DurationError::NumberOverflow)) if !text.contains('.') => {
            Some(Duration::MAX)
        }
        // Nobody means months by `5M`.
        (_, parsed) => parsed.ok().filter(|_| !text.contains('M')),
    };
    match duration.ok_or(ParseError("expected a duration such as 30, 500ms, 10s, 5m or 1h"))? {
        // It is added to the present time, which must not overflow.
        duration if duration > Duration::from_nanos(u64::MAX) => Err(TOO_LARGE),
        duration => Ok(duration),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_never_shows_a_full_unit() {
        assert_eq!(bytes(1023), "1023 B");
        assert_eq!(bytes((1 << 20) - 1), "1.0 MiB");
        assert_eq!(bytes(118 << 20), "118 MiB");
        assert_eq!(bytes(u64::MAX), "16.0 EiB");
        assert_eq!(duration(Duration::from_nanos(999_999)), "1.0 ms");
        assert_eq!(duration(Duration::from_secs(200)), "3 min 20 s");
        assert_eq!(count(1_000_005), "1,000,005");
    }

    #[test]
    fn only_text_with_a_digit_is_ever_accepted() {
        let pieces =
            ["1", "5", "18446744073709551615", ".", " ", "-", "GiB", "h", "m", "µs", "é", "\0"];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..6000 {
            let text: String =
                (0..random.usize(..7)).filter_map(|_| random.choice(pieces)).collect();
            let accepted = parse_bytes(&text).is_ok() | parse_duration(&text).is_ok();
            assert!(!accepted || text.contains(|c: char| c.is_ascii_digit()), "{text}");
        }
    }

    #[test]
    fn sizes() {
        for (text, size) in [("0", 0), ("512MiB", 512 << 20), (" 1.5 g", 3 << 29), ("2kB", 2000)] {
            assert_eq!(parse_bytes(text), Ok(size), "{text}");
        }
        for text in ["", "MiB", "-1", "1e3", "1.2.3", "5 MiBs", "99999999TiB", "."] {
            assert!(parse_bytes(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations() {
        for (text, millis) in [("30", 30_000), (".1", 100), ("500ms", 500), ("1m 1.5s", 61_500)] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "s", "-1s", "1m30", "5M", "inf", "10 parsecs", "999999d"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
