//! Files that were saved, by this version or by a release.

use std::fs::{self, File};

use coldfork_report::profile::{Folded, to_flame_graph};
use coldfork_report::{Saved, Terminal};
use serde_json::{Value, json};

use crate::stage::{Stage, fail, succeed};

const SAMPLES: [&str; 2] =
    [include_str!("samples/profile-1.json"), include_str!("samples/inspection-1.json")];

fn every_view(saved: &Saved) -> [String; 3] {
    if let Saved::Profile(profile) = saved {
        assert!(!(to_flame_graph(profile) + &Folded(profile).to_string()).contains('\x1b'));
    }
    let view = saved.view();
    [view.to_text(Terminal::plain(80)), view.to_html(), view.to_csv()]
}

#[test]
fn version_1_still_opens() {
    for (sample, name) in SAMPLES.into_iter().zip(["copy_in_library", "pages"]) {
        let views = every_view(&Saved::from_json(sample).unwrap());
        assert!(views.iter().all(|view| view.contains(name)));
        assert!(
            views[1].contains("<svg") && !views[1].contains("src=") && !views[1].contains("http")
        );
    }
}

/// Fields may have been added since.
fn is_within(old: &Value, new: &Value) -> bool {
    match (old, new) {
        (Value::Object(old), _) => old.iter().all(|(name, old)| is_within(old, &new[name])),
        (Value::Array(old), Value::Array(new)) => {
            old.len() == new.len() && old.iter().zip(new).all(|(old, new)| is_within(old, new))
        }
        _ if old.is_f64() => new.as_f64().map(|it| it as f32) == old.as_f64().map(|it| it as f32),
        _ => old == new,
    }
}

#[test]
fn what_a_release_saved_opens_whole() {
    let files = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/saved")).unwrap();
    let paths = Vec::from_iter(files.map(|file| file.unwrap().path()));
    assert!(paths.len() >= 3);
    for path in paths {
        let unpacked = flate2::read::GzDecoder::new(File::open(&path).unwrap());
        let old = std::io::read_to_string(unpacked).unwrap();
        let saved = Saved::from_json(&old).unwrap();
        assert!(every_view(&saved).iter().all(|view| !view.is_empty()));
        let [old, new] = [old, saved.view().to_json()].map(|it| serde_json::from_str(&it).unwrap());
        assert!(is_within(&old, &new), "{path:?}");
    }
}

#[test]
fn report_shows_what_the_command_showed() {
    let Some(stage) = Stage::with_perf() else { return };
    let mut subject = stage.start(&["huge"]);
    let pid = subject.ready().to_string();
    for (command, target) in [("profile", ["--", "true"].as_slice()), ("inspect", &[&pid])] {
        let outputs = [command, "--json", "out.json", "--html", "first.html"];
        let text = succeed(stage.coldfork(&outputs).args(target));
        let again = succeed(&mut stage.coldfork(&["report", "out.json", "--html", "again.html"]));
        assert_eq!(text, again);
        assert_eq!(stage.read("first.html"), stage.read("again.html"));
    }
    let (_, stderr) = fail(&mut stage.coldfork(&["report", "out.json", "--folded", "-"]));
    assert!(stderr.contains("is not a profile"), "{stderr}");
    let profile = ["profile", "--json", "out.json", "--folded", "-", "--", "true"];
    let folded = succeed(&mut stage.coldfork(&profile));
    assert_eq!(succeed(&mut stage.coldfork(&["report", "out.json", "--folded", "-"])), folded);

    std::fs::write(stage.path("later.json"), r#"{"version": 2, "kind": "profile"}"#).unwrap();
    let (_, stderr) = fail(&mut stage.coldfork(&["report", "later.json"]));
    assert!(stderr.contains("version 2") && stderr.contains("help: "), "{stderr}");
}

/// Replaces values at random with those most likely to overflow, to dangle or to be taken as markup.
fn damage(value: &mut Value, random: &mut fastrand::Rng, one_in: u32) {
    let is_hit = random.u32(..one_in) == 0;
    match value {
        Value::Object(fields) => {
            (fields.iter_mut().filter(|(key, _)| *key != "kind" && *key != "version"))
                .for_each(|(_, field)| damage(field, random, one_in))
        }
        Value::Array(items) if is_hit => items.truncate(random.usize(..2)),
        Value::Array(items) => items.iter_mut().for_each(|item| damage(item, random, one_in)),
        Value::Number(_) if is_hit => {
            *value = random.choice([json!(0), json!(1), json!(7), json!(u64::MAX)]).unwrap();
        }
        Value::String(text) if is_hit => {
            *text = "=]]></script><img>\x1b[2J\n;`\"".repeat(random.usize(..20))
        }
        _ => {}
    }
}

#[test]
fn a_damaged_file_is_refused_or_shown_as_text() {
    let mut random = fastrand::Rng::with_seed(4);
    for sample in SAMPLES {
        let (whole, mut shown): (Value, _) = (serde_json::from_str(sample).unwrap(), 0);
        for round in 0..300 {
            let mut value = whole.clone();
            damage(&mut value, &mut random, [5, 40, 300][round % 3]);
            let Ok(saved) = Saved::from_json(&value.to_string()) else { continue };
            let [text, page, csv] = every_view(&saved);
            assert!(!text.contains('\x1b') && !page.contains("<img") && !csv.contains(",\"="));
            shown += 1;
        }
        assert!(shown > 30, "only {shown} were shown");
    }
}
