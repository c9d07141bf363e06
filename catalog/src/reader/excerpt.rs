//! Text from the file, made safe to show in a message: quoted, escaped and short.

/// How many characters of the file's text a message shows.
pub(super) const EXCERPT: usize = 60;

pub(crate) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(EXCERPT) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// The first few names, in quotes only where they need them.
pub(super) fn listing<'a>(mut names: impl Iterator<Item = &'a str>) -> String {
    let is_word = |name: &str| {
        (1..EXCERPT).contains(&name.len()) && name.chars().all(|c| c.is_alphanumeric() || c == '_')
    };
    let show = |name| if is_word(name) { name.to_owned() } else { excerpt(name) };
    let shown: Vec<_> = names.by_ref().take(12).map(show).collect();
    shown.join(", ") + if names.next().is_some() { ", ..." } else { "" }
}
