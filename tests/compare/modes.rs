//! What the comparison finds.

use std::sync::LazyLock;

use serde_json::Value;

use crate::{compare, printed, saved, unwrapped};

const REQUESTS: u64 = 12_000;

/// Low thresholds bring a short run to the steady state of a long one.
static FOUR_MODES: LazyLock<Value> = LazyLock::new(|| {
    saved(&format!("--records 12000 -w 2 --requests {REQUESTS} --threshold 700,3,1"))
});

fn runs(comparison: &Value) -> &[Value] {
    comparison["runs"].as_array().unwrap()
}

fn run(mode: &str) -> &'static Value {
    runs(&FOUR_MODES).iter().find(|run| run["mode"] == mode).unwrap()
}

fn workers(run: &Value) -> &[Value] {
    run["workers"].as_array().unwrap()
}

fn total(run: &Value, field: &str) -> u64 {
    workers(run).iter().map(|worker| worker[field].as_u64().unwrap()).sum()
}

#[test]
fn every_mode_answers_every_request() {
    assert_eq!(FOUR_MODES["version"], 1);
    let modes: Vec<_> = runs(&FOUR_MODES).iter().map(|run| &run["mode"]).collect();
    assert_eq!(modes, ["disabled", "enabled", "frozen", "immortal"]);
    for run in runs(&FOUR_MODES) {
        assert_eq!((&run["gc"], &run["errors"]), (&"refcount".into(), &0.into()));
        assert_eq!((workers(run).len(), total(run, "requests")), (2, REQUESTS));
        assert!(run["requests_per_second"].as_f64() > Some(0.0));
        assert!(run["total_pss_bytes"].as_u64() > Some(total(run, "private_bytes")));
        assert!(total(run, "private_bytes") >= total(run, "copied_bytes"));
        assert!(total(run, "copied_bytes") >= total(run, "heap_copied_bytes"));
    }
}

#[test]
fn on_a_hot_subset_enabled_copies_most_and_immortal_no_heap_page() {
    let [enabled, frozen, immortal] =
        ["enabled", "frozen", "immortal"].map(|mode| total(run(mode), "copied_bytes"));
    assert!(total(run("enabled"), "full_collections") > 0);
    assert!(enabled > 2 * frozen && frozen > immortal, "{enabled} {frozen} {immortal}");
    assert!(total(run("frozen"), "heap_copied_bytes") > 0);
    assert_eq!(total(run("immortal"), "heap_copied_bytes"), 0);
}

#[test]
fn only_disabled_is_still_growing_at_the_end() {
    let late_growth = |mode| {
        let timeline = run(mode)["timeline"].as_array().unwrap();
        let private = |moment: &Value| moment["private_bytes"].as_i64().unwrap();
        private(timeline.last().unwrap()) - private(&timeline[timeline.len() * 2 / 3])
    };
    assert_eq!(total(run("disabled"), "collections"), 0);
    let (disabled, immortal) = (late_growth("disabled"), late_growth("immortal"));
    assert!(disabled > 512 << 10 && disabled > 2 * immortal, "{disabled} {immortal}");
}

#[test]
fn copy_on_write_faults_agree_with_the_page_tables() {
    for run in runs(&FOUR_MODES) {
        for worker in workers(run) {
            let Some(faults) = worker["cow_faults"].as_u64() else {
                assert!(FOUR_MODES["notes"].to_string().contains("perf"), "no note says why");
                return crate::harness::skip("perf events are denied");
            };
            let pages = worker["copied_bytes"].as_u64().unwrap() / coldfork_probe::page_size();
            let lost = worker["lost_fault_samples"].as_u64().unwrap();
            let allowed = (pages / 10).max(64) + lost;
            assert!(faults.abs_diff(pages) <= allowed, "{}: {faults} and {pages}", run["mode"]);
        }
    }
}

#[test]
fn the_page_map_adds_up_to_a_workers_copied_heap() {
    let frozen = run("frozen");
    let cells = frozen["page_map"]["copied"].as_array().unwrap();
    let pages: u64 = cells.iter().map(|cell| cell.as_u64().unwrap()).sum();
    let bytes = pages * coldfork_probe::page_size();
    assert!(workers(frozen).iter().any(|worker| worker["heap_copied_bytes"] == bytes));
}

#[test]
fn a_run_too_short_for_a_full_collection_is_flagged() {
    let text = unwrapped(&printed(&mut compare("--records 2000 --modes enabled --requests 20")));
    assert!(text.contains("enabled had no full collection"), "{text}");
    assert!(text.contains("Try --requests"), "{text}");
}

#[test]
fn teardown_costs_faults_at_exit_and_only_there() {
    let [quick, teardown] = ["quick", "teardown"].map(|exit| {
        saved(&format!("--records 6000 --modes frozen -w 1 --requests 100 --exit {exit}"))
    });
    let [quick, teardown] = [&runs(&quick)[0], &runs(&teardown)[0]];
    assert!(total(teardown, "exit_faults") > total(quick, "exit_faults") + 400);
    assert!(total(teardown, "page_faults") < total(quick, "page_faults") + 200);
}

#[test]
fn without_sealing_new_objects_copy_inherited_pages() {
    // The holes are among the 1,500 lists of two tags, which take some twenty pages.
    let unsealed = saved("--records 6000 --modes immortal -w 1 --requests 400 --seal off");
    assert!(total(&runs(&unsealed)[0], "heap_copied_bytes") > 48 << 10);
}

#[test]
fn every_collector_is_ranked_in_each_mode() {
    let flags = "--records 500 --gc all --modes frozen,immortal -w 1 --requests 100";
    let text = printed(&mut compare(flags));
    for collector in coldfork::heap::CollectorKind::ALL {
        let row = format!("  {} ", collector.name());
        assert_eq!(text.lines().filter(|line| line.starts_with(&row)).count(), 2, "{text}");
    }
}

#[test]
#[ignore = "a million requests: run it with --release"]
fn a_rankings_defaults_bring_every_collector_to_a_full_collection() {
    for run in runs(&saved("--gc all --modes enabled")) {
        assert!(total(run, "full_collections") > 0, "{}", run["gc"]);
    }
}

#[test]
fn a_ranking_has_one_worker_and_a_smaller_catalog() {
    let ranking = saved("--gc refcount,minimark --modes frozen --requests 10");
    assert_eq!(workers(&runs(&ranking)[0]).len(), 1);
    assert!(ranking["workload"].as_str().unwrap().contains("of 50,000 records"));
}

/// What a comparison of `records`, all of them hot, prints.
fn compare_records(records: &str, flags: &str) -> String {
    let data = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&data, records).unwrap();
    unwrapped(&printed(compare(flags).args(["--hot", "100%", "--data"]).arg(data.path())))
}

#[test]
fn whatever_the_catalog_loads_can_be_compared() {
    let long = "é".repeat(40_000);
    let records = format!(
        r#"{{"id":"","n":[NaN,-Infinity,1e999,"\ud800"],"links":[".."]}}
        {{"id":"..","n":NaN,"links":["","{long}"]}} {{"id":"{long}"}}"#
    );
    let text = compare_records(&records, "--modes frozen -w 1 --requests 120");
    assert!(!text.contains("warning") && !text.contains("--links-field"), "{text}");
}

#[test]
fn records_without_links_and_idle_workers_are_flagged() {
    let flags = "--modes enabled -w 2 --connections 1 --requests 10000";
    let text = compare_records(r#"{"id":1,"refs":[1]}"#, flags);
    for flag in ["--links-field", "more --requests are unlikely", "Some workers got no request"] {
        assert!(text.contains(flag), "{flag}: {text}");
    }
}

#[test]
fn repeats_alternate_over_a_file_with_awkward_ids() {
    let folder = tempfile::tempdir().unwrap();
    let data = folder.path().join("my records.json");
    let records = r#"[{"key": "a/b c?", "to": [7]}, {"key": 7, "to": ["é%"]}, {"key": "é%"}]"#;
    std::fs::write(&data, records).unwrap();
    let flags = "--id-field key --links-field to --hot 100% --modes frozen,immortal --repeat 2";
    let more = ["-w", "1", "--requests", "30", "--csv", "-", "--data"];
    let csv = printed(compare(flags).args(more).arg(&data));
    let rows: Vec<_> = csv.lines().skip(1).map(|row| row.split(',').take(5).collect()).collect();
    let expected = ["frozen", "immortal"].map(|mode| vec![mode, "refcount", "1", "30", "0"]);
    assert_eq!(rows as Vec<Vec<_>>, [expected.clone(), expected].concat());
}

#[test]
fn a_profile_gives_each_modes_top_copiers() {
    let flags = "--records 6000 --hot 1% -w 1 --requests 3000 --threshold 700,1,1 --profile";
    let comparison = saved(&format!("{flags} --modes enabled,immortal"));
    let [enabled, immortal] = runs(&comparison) else { panic!("two modes were asked for") };
    let Some(copies) = enabled["profile"]["cow"].as_u64() else {
        assert!(comparison["notes"].to_string().contains("There is no profile"));
        return crate::harness::skip("perf events are denied");
    };
    assert!(total(enabled, "full_collections") > 0);
    assert!(copies > 3 * immortal["profile"]["cow"].as_u64().unwrap(), "{copies}");
    let leader = &enabled["profile"]["functions"][0];
    assert!(leader["cow"].as_u64().unwrap() > copies / 3, "{leader}");
}

#[test]
fn a_run_that_reforks_is_measured_once_its_workers_are_replaced() {
    let saved = saved("-w 2 --records 500 --requests 400 --modes frozen --refork-after 50,300");
    let reforked = &saved["runs"][1];
    assert_eq!([&saved["runs"][0]["mode"], &reforked["mode"]], ["frozen", "reforked"]);
    assert_eq!([&reforked["requests"], &reforked["errors"]], [400, 0]);
    assert_eq!(reforked["workers"].as_array().unwrap().len(), 2);
    assert!(saved["notes"].to_string().contains("measured after 2 reforks"), "{}", saved["notes"]);
    assert!(saved["verdict"]["cure"].as_str().unwrap().contains("`--refork-after`"));
}
