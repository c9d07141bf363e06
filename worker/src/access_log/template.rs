//! `--access-logformat`: gunicorn's templates, which are Python's `%(name)s` formatting.

use std::str::FromStr;

use http::HeaderName;
use serde::{Deserialize, Serialize};

const MAX_LENGTH: usize = 4096;
const MAX_FIELDS: usize = 64;
const MAX_WIDTH: usize = 256;

/// The layout of a line in the access log. Parse one from a text such as `%(h)s "%(r)s" %(s)s`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct AccessTemplate {
    source: String,
    pub(super) parts: Vec<Part>,
}

#[derive(Clone, Debug)]
pub(super) enum Part {
    Text(String),
    Field(Atom, Style),
}

/// What a field shows.
#[derive(Clone, Debug)]
pub(super) enum Atom {
    /// One of gunicorn's letters. Any other name shows a dash, as it does there.
    Letter(char),
    RequestHeader(HeaderName),
    ResponseHeader(HeaderName),
}

/// What lies between a field's name and its last letter, and that letter.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Style {
    is_left_aligned: bool,
    pads_with_zeros: bool,
    width: usize,
    precision: Option<usize>,
    conversion: char,
}

impl FromStr for AccessTemplate {
    type Err = String;

    fn from_str(source: &str) -> Result<Self, String> {
        if source.len() > MAX_LENGTH || source.matches("%(").count() > MAX_FIELDS {
            return Err(format!("give at most {MAX_LENGTH} bytes and {MAX_FIELDS} fields"));
        }
        let (mut parts, mut rest) = (Vec::new(), source);
        while let Some((text, after)) = rest.split_once('%') {
            parts.push(Part::Text(text.into()));
            let (part, after) = field(after).ok_or_else(|| {
                let shown: String = after.chars().take(12).collect();
                format!("\"%{shown}\" is no field; write one as %(h)s, and a percent sign as %%")
            })?;
            parts.push(part);
            rest = after;
        }
        parts.push(Part::Text(rest.into()));
        Ok(Self { source: source.into(), parts })
    }
}

impl TryFrom<String> for AccessTemplate {
    type Error = String;

    fn try_from(source: String) -> Result<Self, String> {
        source.parse()
    }
}

impl From<AccessTemplate> for String {
    fn from(template: AccessTemplate) -> Self {
        template.source
    }
}

/// What follows a `%`, and the text after it.
fn field(text: &str) -> Option<(Part, &str)> {
    if let Some(rest) = text.strip_prefix('%') {
        return Some((Part::Text("%".into()), rest));
    }
    let (name, rest) = text.strip_prefix('(')?.split_once(')')?;
    let (style, rest) = rest.split_at(rest.find(char::is_alphabetic)?);
    let conversion = rest.chars().next().filter(|letter| "sdif".contains(*letter))?;
    let numbers = style.trim_start_matches(['-', '0']);
    let flags = &style[..style.len() - numbers.len()];
    let (width, precision) = numbers.split_once('.').map_or((numbers, None), |(w, p)| (w, Some(p)));
    let number = |text: &str| format!("0{text}").parse().ok().filter(|&it| it <= MAX_WIDTH);
    let style = Style {
        is_left_aligned: flags.contains('-'),
        pads_with_zeros: flags == "0" && conversion != 's',
        width: number(width)?,
        precision: precision.map_or(Some(None), |text| number(text).map(Some))?,
        conversion,
    };
    Some((Part::Field(atom(name).unwrap_or(Atom::Letter('l')), style), &rest[1..]))
}

fn atom(name: &str) -> Option<Atom> {
    let Some((inner, kind)) = name.strip_prefix('{').and_then(|name| name.split_once('}')) else {
        return name.parse().ok().map(Atom::Letter);
    };
    let inner = inner.to_lowercase();
    match (&*kind.to_lowercase(), &*inner) {
        ("i", header) => header.parse().ok().map(Atom::RequestHeader),
        ("o", header) => header.parse().ok().map(Atom::ResponseHeader),
        ("e", "remote_addr") => Some(Atom::Letter('h')),
        ("e", "request_method") => Some(Atom::Letter('m')),
        ("e", "path_info") => Some(Atom::Letter('U')),
        ("e", "query_string") => Some(Atom::Letter('q')),
        ("e", key) => {
            key.strip_prefix("http_")?.replace('_', "-").parse().ok().map(Atom::RequestHeader)
        }
        _ => None,
    }
}

impl Style {
    /// Appends `value`, read as Latin-1. It is escaped as in JSON, so that a client can neither end
    /// a line nor leave the quotes that a template puts around it.
    pub(super) fn write(&self, value: &[u8], out: &mut String) {
        let number = || str::from_utf8(value).ok()?.parse::<f64>().ok();
        let mut text = String::new();
        match (self.conversion, (self.conversion != 's').then(number).flatten()) {
            ('f', Some(number)) => text = format!("{number:.*}", self.precision.unwrap_or(6)),
            (_, Some(number)) => text = (number as i64).to_string(),
            (_, None) => {
                let kept = value.iter().take(self.precision.unwrap_or(usize::MAX));
                for character in kept.copied().map(char::from) {
                    match character {
                        '"' | '\\' => text.extend(['\\', character]),
                        _ if character.is_control() => {
                            text += &format!("\\u{:04x}", character as u32)
                        }
                        _ => text.push(character),
                    }
                }
            }
        }
        let fill = if self.pads_with_zeros { "0" } else { " " };
        let padding = fill.repeat(self.width.saturating_sub(text.chars().count()));
        out.extend(if self.is_left_aligned { [text, padding] } else { [padding, text] });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn styled(template: &str, value: &[u8]) -> String {
        let mut out = String::new();
        for part in template.parse::<AccessTemplate>().unwrap().parts {
            match part {
                Part::Text(text) => out += &text,
                Part::Field(_, style) => style.write(value, &mut out),
            }
        }
        out
    }

    #[test]
    fn fields_are_padded_and_cut_as_python_does() {
        let template = "%(s)5s|%(s)-5s|%(s).2s|%(s)05d|%(s).1f|100%%";
        assert_eq!(styled(template, b"204"), "  204|204  |20|00204|204.0|100%");
    }

    #[test]
    fn a_clients_text_stays_one_json_string() {
        let line = styled(r#""%(a)s""#, b"it's \"\\\n\x1b\xe9");
        assert_eq!(serde_json::from_str::<String>(&line).unwrap(), "it's \"\\\n\x1bé");
    }

    #[test]
    fn what_python_would_refuse_is_refused_with_the_right_form() {
        for template in ["%h", "%(h", "%(h)", "%(h) - %(t)s", "%(h)999s", "%(h)é", "50%"] {
            assert!(
                template.parse::<AccessTemplate>().unwrap_err().contains("%(h)s"),
                "{template}"
            );
        }
    }
}
