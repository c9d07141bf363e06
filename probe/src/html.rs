//! The shell of every HTML page: one file, which loads nothing from anywhere.
//!
//! ```
//! use coldfork_probe::html;
//!
//! let name = "<script>";
//! let page = html::page("Workers", &format!("<p>{}</p>", html::escape(name)));
//! assert!(page.contains("<p>&lt;script&gt;</p>"));
//! ```

/// The stylesheet, in light and dark. Its opening comment lists the colours and classes.
pub const STYLE: &str = include_str!("style.css");

/// Makes `text` safe as the content of an element, or as the value of a quoted attribute.
pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '"' => escaped.push_str("&quot;"),
            '\'' => escaped.push_str("&#39;"),
            '\n' | '\t' => escaped.push(character),
            _ if character.is_control() => escaped.push(char::REPLACEMENT_CHARACTER),
            _ => escaped.push(character),
        }
    }
    escaped
}

/// A whole document. `title` is plain text, for the browser's tab. `body` is markup.
pub fn page(title: &str, body: &str) -> String {
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <link rel=\"icon\" href=\"data:,\">\n<title>{}</title>\n<style>\n{STYLE}</style>\n\
         </head>\n<body>\n<main>\n{body}\n</main>\n</body>\n</html>\n",
        escape(title)
    )
}
