//! The kinds of fault, as every view of a profile names and colours them.

use coldfork_probe::profile::{Kind, Profile};

use crate::colour::Colour;

pub(super) fn name(kind: Kind) -> &'static str {
    match kind {
        Kind::Cow => "copy-on-write",
        Kind::FirstTouch => "first touch",
        Kind::File => "file",
        Kind::Reused => "reused",
        Kind::Shared => "shared memory",
        Kind::AccessFlag => "access flag",
    }
}

pub(super) fn colour(kind: Kind) -> Colour {
    match kind {
        Kind::Cow => Colour::COPIED,
        Kind::FirstTouch => Colour::NEW,
        Kind::File => Colour::FILE,
        Kind::Shared => Colour::SHARED,
        Kind::Reused | Kind::AccessFlag => Colour::OTHER,
    }
}

/// The kinds that get a column. Most profiles have none of the last three.
pub(super) fn shown(profile: &Profile) -> impl Iterator<Item = Kind> {
    let is_usual = |kind| matches!(kind, Kind::Cow | Kind::FirstTouch | Kind::File);
    Kind::ALL.into_iter().filter(move |&kind| is_usual(kind) || profile.faults.of(kind) > 0)
}
