//! What each mode does to the heap's pages.

use crate::harness::Server;
use crate::{MODES, collectors};

/// One worker over a generated catalog.
fn serve(records: usize, args: &[&str]) -> Server {
    Server::start(&[&["-w1", "--records", &records.to_string()], args].concat())
}

/// Walks from each of the first `records` in turn.
fn walk(server: &Server, records: usize, walks: usize) {
    let mut client = server.connect();
    for number in (0..records).cycle().take(walks) {
        assert_eq!(client.get(&format!("/records/item-{number}/related")).unwrap().status, 200);
    }
}

fn heap_copied(server: &Server) -> u64 {
    server.of_workers("heap_copied_bytes")[0]
}

#[test]
fn walking_every_record_copies_heap_pages_only_where_counts_are_written() {
    for gc in collectors() {
        for mode in ["frozen", "immortal"] {
            let server = serve(1200, &["--gc", gc, "--mode", mode]);
            walk(&server, 1200, 1200);
            let writes_counts = (gc, mode) == ("refcount", "frozen");
            assert_eq!(heap_copied(&server) > 0, writes_counts, "{gc}, {mode}");
        }
    }
}

#[test]
fn the_load_leaves_a_worker_nothing_to_free() {
    for mode in MODES {
        let server = serve(5000, &["--mode", mode]);
        assert_eq!(server.get("/healthz").status, 200);
        assert!(heap_copied(&server) <= 32 << 10, "{mode}: {}", heap_copied(&server));
    }
}

#[test]
fn a_read_only_pass_copies_pages_in_frozen_and_none_in_immortal() {
    // A lookup allocates nothing in the heap, and stores nothing.
    let [frozen, immortal] = ["frozen", "immortal"].map(|mode| {
        let server = serve(2000, &["--mode", mode]);
        let mut client = server.connect();
        for number in 0..2000 {
            assert_eq!(client.get(&format!("/records/item-{number}")).unwrap().status, 200);
        }
        assert_eq!(server.of_workers("collections"), [0]);
        let heap = server.wait_for("catalog loaded")["heap_bytes"].as_u64().unwrap();
        heap_copied(&server) as f64 / heap as f64
    });
    assert!(frozen > 0.8 && immortal == 0.0, "{frozen} and {immortal} of the heap");
}

#[test]
fn on_a_hot_tenth_a_full_collection_copies_what_freezing_leaves_shared() {
    let [enabled, frozen] = ["enabled", "frozen"].map(|mode| {
        let server = serve(20_000, &["--mode", mode]);
        walk(&server, 2000, 6000);
        assert!(server.of_workers("full_collections")[0] > 0, "{mode}");
        heap_copied(&server)
    });
    assert!(enabled > 2 * frozen, "{enabled} against {frozen}");
}

#[test]
fn old_walks_pile_up_only_where_nothing_collects_them() {
    // The kept walks take about 1.2 MiB, and all of them five times that.
    let worst_status = |mode| {
        let server = serve(200, &["--mode", mode, "--heap-limit=4MiB", "--threshold=700,2,2"]);
        let mut client = server.connect();
        let statuses = (0..5000).map(|_| client.get("/records/item-99/related").unwrap().status);
        let worst = statuses.max();
        assert_eq!(client.get("/records/item-99").unwrap().status, 200);
        worst
    };
    assert_eq!(["disabled", "immortal"].map(worst_status), [Some(503), Some(200)]);
}

#[test]
fn without_the_seal_new_objects_land_in_shared_pages() {
    let server = serve(1000, &["--seal", "off"]);
    walk(&server, 1000, 100);
    assert!(heap_copied(&server) > 0);
}
