//! The kinds of fault, as every view of a profile names and colours them.

use coldfork_probe::profile::{Kind, Profile};

use crate::colour::Colour;

pub(super) fn name(kind: Kind) -> &'static str {
    match kind {
        Kind::Cow => "copy-on-write",
        Kind::FirstTouch => "first touch",
        Kind::File => "file",
        Kind::Reused => "reused",
    }
}

pub(super) fn colour(kind: Kind) -> Colour {
    match kind {
        Kind::Cow => Colour::Copied,
        Kind::FirstTouch => Colour::New,
        Kind::File => Colour::File,
        Kind::Reused => Colour::Other,
    }
}

/// The kinds that get a column. Most profiles of a running server have no reused page.
pub(super) fn shown(profile: &Profile) -> impl Iterator<Item = Kind> {
    Kind::ALL.into_iter().filter(|&kind| kind != Kind::Reused || profile.faults.reused > 0)
}
