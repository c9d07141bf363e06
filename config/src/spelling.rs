//! How the tables of other servers' options list their flags: apart by spaces, with `=` after one that
//! takes a value, and then `+` if it can be repeated.

/// Whether `flag` takes a value, if it is among `flags`.
pub(crate) fn takes_value(flags: &str, flag: &str) -> Option<bool> {
    let known = flags.split(' ').find(|it| it.trim_end_matches(['=', '+']) == flag)?;
    Some(known.contains('='))
}
