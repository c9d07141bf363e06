//! The parts of every HTML page: one file, which loads nothing from anywhere.
//!
//! `maud` escapes all that it is given. Only the constant stylesheets and scripts go round it.

use coldfork_format::printable;
use coldfork_probe::Verdict;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::colour::Colour;
use crate::value::Value;

/// The rules of pages and of the flame graph's own file.
pub(crate) const STYLES: [&str; 2] = [coldfork_format::STYLE, include_str!("page.css")];

/// A whole document, under the heading `title`.
pub(crate) fn whole(title: &str, body: Markup) -> String {
    let title = Value::text(title);
    let page = html! {
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                link rel="icon" href="data:,";
                title { (title) }
                style { (PreEscaped(STYLES.concat())) }
            }
            body { main { h1 { (title) } (body) } }
        }
    };
    format!("{}\n{}\n", DOCTYPE.0.to_lowercase(), page.0)
}

/// Sentences, in which code stands between backticks.
pub(crate) fn prose(text: &str) -> Markup {
    html! {
        @for (index, part) in printable(&text.replace('\n', " ")).split('`').enumerate() {
            @if index % 2 == 0 { (part) } @else { code { (part) } }
        }
    }
}

/// Something that the reader should know before trusting the figures.
pub(crate) fn note(text: &str) -> Markup {
    html! { p.note { (prose(text)) } }
}

/// `evidence` stands between the cause and the cure.
pub(crate) fn verdict(verdict: &Verdict, evidence: Markup) -> Markup {
    html! {
        section.verdict {
            p.lead { (prose(&verdict.summary)) }
            dl {
                dt { "Cause" }
                dd { b { (verdict.cause.title()) "." } " " (verdict.cause.explanation()) (evidence) }
                dt { "Cure" }
                dd { (prose(&verdict.cure)) }
            }
        }
    }
}

/// Headline figures, each over its caption.
pub(crate) fn tiles(tiles: &[(Value, &str)]) -> Markup {
    html! { .tiles { @for (value, caption) in tiles { .tile { b { (value) } span { (caption) } } } } }
}

/// The key to a chart.
pub(crate) fn legend<'a>(keys: impl IntoIterator<Item = (Colour, &'a str)>) -> Markup {
    html! {
        .legend { @for (colour, meaning) in keys { span { i style={ "background:" (colour) } {} (meaning) } } }
    }
}

/// A chart under its heading, or a note in its place.
pub(crate) fn section(title: &str, caption: &str, chart: Option<Markup>) -> Markup {
    html! {
        section {
            h2 { (title) }
            p.muted { (prose(caption)) }
            (chart.unwrap_or_else(|| note("This was not measured.")))
        }
    }
}
