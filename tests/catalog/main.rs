//! The catalog, on real servers: its answers, its loading, and what each mode does to its pages.

mod answers;
#[path = "../harness/mod.rs"]
mod harness;
mod loading;
mod modes;
mod reference;
mod wordnet;

use std::io::Write;

use coldfork::heap::CollectorKind;
use tempfile::NamedTempFile;

const MODES: [&str; 4] = ["disabled", "enabled", "frozen", "immortal"];

fn collectors() -> impl Iterator<Item = &'static str> {
    CollectorKind::ALL.iter().map(|collector| collector.name())
}

/// A temporary file for `--data`.
struct Data(NamedTempFile);

impl Data {
    fn new(content: impl AsRef<[u8]>) -> Self {
        let mut file = NamedTempFile::new().unwrap();
        file.write_all(content.as_ref()).unwrap();
        Self(file)
    }

    fn path(&self) -> &str {
        self.0.path().to_str().unwrap()
    }
}
