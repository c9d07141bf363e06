//! Saved comparisons. `version-1.json` is a real run, and must open for ever.

use std::process::Command;

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::{compare, harness, printed, refusal, unwrapped};

const SAMPLE: &str = include_str!("version-1.json");

/// Runs `coldfork report` on a file that holds `content`.
fn report(content: impl AsRef<[u8]>, flags: &[&str], run: fn(&mut Command) -> String) -> String {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    run(harness::coldfork().arg("report").arg(file.path()).args(flags))
}

fn edited(edit: impl FnOnce(&mut Value)) -> String {
    let mut sample = serde_json::from_str(SAMPLE).unwrap();
    edit(&mut sample);
    sample.to_string()
}

#[test]
fn the_version_1_sample_reads_as_it_did() {
    assert_eq!(report(SAMPLE, &[], printed), include_str!("version-1.txt"));
    assert_eq!(report(SAMPLE, &["--csv", "-"], printed), include_str!("version-1.csv"));
}

#[test]
fn a_saved_run_gives_what_the_live_one_did() {
    let folder = tempfile::tempdir().unwrap();
    let flags = "--records 500 -w 1 --requests 100 --json run.json --csv a.csv --html a.html";
    let live = printed(compare(flags).current_dir(&folder));
    let again = ["report", "run.json", "--csv", "b.csv", "--html", "b.html"];
    assert_eq!(printed(harness::coldfork().args(again).current_dir(&folder)), live);
    let read = |name| std::fs::read_to_string(folder.path().join(name)).unwrap();
    assert_eq!(read("a.csv"), read("b.csv"));
    assert_eq!(read("a.html"), read("b.html"));
}

#[test]
fn the_page_has_its_charts_and_loads_nothing() {
    let page = report(SAMPLE, &["--html", "-"], printed);
    assert_eq!(page.matches("<svg class=\"pages\"").count(), 4);
    assert_eq!(page.matches("<svg class=\"chart\"").count(), 3);
    for absent in ["<script", "src=", "url(", "@import", "http:", "https:", "NaN"] {
        assert!(!page.contains(absent), "{absent}");
    }
}

#[test]
fn a_comparison_opens_with_its_verdict() {
    let folder = tempfile::tempdir().unwrap();
    let flags =
        "--records 20000 --hot 100% -w 1 --requests 3000 --modes frozen,immortal --json run.json";
    let text = printed(compare(flags).current_dir(&folder));
    let saved: Value =
        serde_json::from_slice(&std::fs::read(folder.path().join("run.json")).unwrap()).unwrap();
    assert_eq!(saved["verdict"]["cause"], "reference-counts", "{text}");
    assert!(unwrapped(&text).starts_with(saved["verdict"]["summary"].as_str().unwrap()), "{text}");
    assert!(text.contains("\nCure:  Serve it with `--mode immortal`."), "{text}");
}

#[test]
fn the_page_speaks_to_a_reader_who_knows_only_python() {
    let page = report(SAMPLE, &["--html", "-"], printed);
    let (_, body) = page.split_once("</h1>").unwrap();
    assert!(body.starts_with("<section class=\"verdict\">"));
    for words in ["garbage collector", "gc.freeze()", "mean of workers", "maximum of any worker"] {
        assert!(body.contains(words), "{words}");
    }
}

#[test]
fn an_editors_encodings_are_read() {
    let pretty = serde_json::from_str::<Value>(SAMPLE).unwrap();
    let pretty = format!("\u{feff}{pretty:#}").replace('\n', "\r\n");
    let utf16: Vec<u8> = pretty.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for content in [pretty.into_bytes(), utf16] {
        assert_eq!(report(content, &[], printed), include_str!("version-1.txt"));
    }
}

#[test]
fn text_in_the_file_stays_text() {
    let hostile = "<img src=x>\u{1b}[2J";
    let saved = edited(|sample| {
        for field in ["subject", "workload", "machine"] {
            sample[field] = hostile.into();
        }
        sample["notes"] = json!([hostile]);
        sample["runs"][0]["errors"] = 1.into();
        sample["runs"][0]["first_error"] = hostile.into();
        let functions = [json!({"name": hostile, "cow": 1})];
        sample["runs"][0]["profile"] = json!({"lost": 0, "cow": 1, "functions": functions});
    });
    assert!(!report(&saved, &[], printed).contains('\u{1b}'));
    let page = report(&saved, &["--html", "-"], printed);
    assert_eq!((page.matches("<img").count(), page.matches("&lt;img").count()), (0, 6));
}

#[test]
fn a_counter_that_was_missing_is_not_zero() {
    let saved = edited(|sample| sample["runs"][3]["workers"][0]["cow_faults"] = Value::Null);
    let text = report(saved, &[], printed);
    let row = text.lines().find(|line| line.starts_with("  copy-on-write")).unwrap();
    assert!(row.ends_with(" n/a"), "{row}");
}

#[test]
fn any_number_can_be_drawn() {
    fn replace(value: &mut Value, number: u64) {
        match value {
            Value::Number(_) => *value = number.into(),
            Value::Array(items) => items.iter_mut().for_each(|item| replace(item, number)),
            Value::Object(fields) => (fields.iter_mut().filter(|(name, _)| *name != "pid"))
                .for_each(|(_, field)| replace(field, number)),
            _ => {}
        }
    }
    for number in [0, u64::MAX] {
        let saved = edited(|sample| replace(&mut sample["runs"], number));
        assert!(!report(&saved, &[], printed).contains("NaN"));
        assert!(!report(&saved, &["--html", "-"], printed).contains("NaN"));
    }
}

#[test]
fn other_files_are_refused_with_the_cause() {
    for (content, cause) in [
        (String::new(), "empty"),
        (SAMPLE[..SAMPLE.len() / 2].to_owned(), "line"),
        ("[".repeat(100_000), "help: "),
        (r#"{"id": "a", "links": []}"#.to_owned(), "help: "),
        (edited(|sample| sample["version"] = 2.into()), "version 2"),
        (edited(|sample| sample["runs"] = json!([])), "0 pairs"),
        (edited(|sample| sample["runs"][0]["mode"] = "=1+1".into()), "not the name of a mode"),
        (edited(|sample| sample["runs"][0]["requests"] = "many".into()), "many"),
    ] {
        let error = unwrapped(&report(content, &[], refusal));
        assert!(error.contains(cause), "{cause}: {error}");
    }
}

#[test]
fn a_saved_inspection_opens_too() {
    let pid = std::process::id().to_string();
    let saved = printed(harness::coldfork().args(["inspect", &pid, "--json", "-"]));
    assert!(report(&saved, &[], printed).contains(&pid));
    assert!(report(&saved, &["--csv", "-"], printed).contains(&pid));
    assert!(report(&saved, &["--html", "-"], printed).starts_with("<!doctype html>"));
}
