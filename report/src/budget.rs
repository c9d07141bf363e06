//! Bounds the memory that a saved file can take, before any of it is kept.
//!
//! The size of the text is no bound: `{},` is three bytes, and becomes a record of four hundred.
//! So the JSON is first scanned without being stored, and each value is charged for the most that
//! it can cost once it has been read and drawn.

const BUDGET: usize = 384 << 20;

/// Twice the largest record, since a list grows by doubling.
const PER_RECORD: usize = 800;
/// The stacks are most of a long profile. They are small, and no table has a row for each.
const PER_STACK: usize = 200;
/// A stack's frames are kept with no room to spare.
const PER_FRAME: usize = 8;
const PER_TEXT: usize = 128;
const PER_VALUE: usize = 16;
/// A character may be spelled out, then escaped, and is held in more than one form.
const PER_BYTE_OF_TEXT: usize = 24;

/// A record with a flattened part is buffered whole while it is read, at a higher price.
const MOST_TOKENS_IN_A_RECORD: usize = 1 << 20;
/// Longer than any command line.
const LONGEST_TEXT: usize = 4 << 20;

/// Whether `json`, which must be well formed, is within the budget.
pub(crate) fn allows(json: &str) -> bool {
    let (mut cost, mut in_stacks) = (0, false);
    // The position of each bracket that is open.
    let mut open = Vec::new();
    for (position, (token, is_name)) in tokens(json.as_bytes()).enumerate() {
        cost += match token[0] {
            // A list costs as much, since a record can be written as a list of its fields.
            b'{' | b'[' => {
                open.push(position);
                if in_stacks { PER_STACK } else { PER_RECORD }
            }
            close @ (b'}' | b']') => {
                let length = position - open.pop().unwrap_or(position);
                if close == b'}' && !open.is_empty() && length > MOST_TOKENS_IN_A_RECORD {
                    return false;
                }
                0
            }
            b'"' if token.len() > LONGEST_TEXT => return false,
            b'"' if is_name => {
                if open.len() == 1 {
                    in_stacks = token == b"\"stacks\"";
                }
                token.len() - 2
            }
            b'"' => PER_TEXT + (token.len() - 2) * PER_BYTE_OF_TEXT,
            b'0'..=b'9' if in_stacks => PER_FRAME,
            _ => PER_VALUE,
        };
        if cost > BUDGET {
            return false;
        }
    }
    true
}

/// The brackets, strings and other values, each with whether it is the name of a field.
fn tokens(mut rest: &[u8]) -> impl Iterator<Item = (&[u8], bool)> {
    std::iter::from_fn(move || {
        while let [b',' | b':' | ..=b' ', after @ ..] = rest {
            rest = after;
        }
        let mut is_escaped = false;
        let is_closing_quote = |&byte: &u8| {
            let is_closing = byte == b'"' && !is_escaped;
            is_escaped = byte == b'\\' && !is_escaped;
            is_closing
        };
        let length = match rest.first()? {
            b'"' => rest[1..].iter().position(is_closing_quote)? + 2,
            b'{' | b'[' | b'}' | b']' => 1,
            _ => rest
                .iter()
                .position(|byte| matches!(byte, b',' | b']' | b'}'))
                .unwrap_or(rest.len()),
        };
        let token = rest.split_off(..length)?;
        Some((token, rest.trim_ascii_start().starts_with(b":")))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_string_hides_what_follows_it() {
        let json = br#"{"a\\" : ["\"]", -1e3,{}], "":null}"#;
        let text =
            |(token, is_name)| str::from_utf8(token).unwrap().repeat(1 + usize::from(is_name));
        let found = Vec::from_iter(tokens(json).map(text)).join(" ");
        assert_eq!(found, r#"{ "a\\""a\\" [ "\"]" -1e3 { } ] """" null }"#);
    }

    #[test]
    fn only_a_profiles_own_stacks_are_cheap() {
        let records = format!("[{}{{}}]", "{},".repeat(BUDGET / PER_RECORD));
        assert!(allows(&format!(r#"{{"stacks": {records}}}"#)));
        assert!(!allows(&format!(r#"{{"stacks": [], "runs": {records}}}"#)));
        assert!(!allows(&format!(r#"{{"runs": [{{"stacks": 0}}, {records}]}}"#)));
    }
}
