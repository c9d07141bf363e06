//! The parts of the probe with which a server measures its workers.

use coldfork_probe::{
    Counters, FaultTally, Inheritance, Memory, PageState, descendants, page_size,
};

use crate::stage::Stage;

#[test]
fn the_page_tables_tell_copied_from_dropped() {
    let stage = Stage::new();
    let mut parent = stage.start(&["hold"]);
    let start: u64 = parent.line("heap").parse().unwrap();
    let heap = std::slice::from_ref(&(start..start + 4000 * page_size())).to_vec();
    let inheritance = Inheritance::of(parent.pid()).unwrap();
    parent.go_on();
    let child = parent.ready();
    assert_eq!(descendants(parent.pid()).unwrap(), [parent.pid(), child]);

    let copies = inheritance.copies(child, &heap).unwrap();
    assert_eq!(copies.heap_copied, 1050 * page_size());
    assert_eq!(copies.unshared - copies.copied, 100 * page_size());
    let runs = inheritance.page_states(child, &heap).unwrap();
    let runs: Vec<_> =
        runs.iter().map(|run| (run.state, (run.end - run.start) / page_size())).collect();
    use PageState::{Copied, Dropped, Shared};
    assert_eq!(runs, [(Copied, 1050), (Shared, 1950), (Dropped, 100), (Shared, 900)]);

    let memory = Memory::of(child).unwrap();
    assert!(memory.private >= 1850 * page_size() && memory.shared >= 2850 * page_size());
    assert!(memory.private < memory.pss && memory.pss < memory.rss);
}

#[test]
fn a_tally_follows_forks_and_outlives_them() {
    let Some(stage) = Stage::with_perf() else { return };
    let mut parent = stage.start(&["hold"]);
    parent.line("heap");
    let tally = FaultTally::attach(parent.pid()).unwrap();
    parent.go_on();
    let child = parent.ready();
    drop(parent);

    // Writes to the 400 pages that were only read look like copies, since a tally has no addresses.
    let faults = tally.faults(child);
    assert!((1450..1480).contains(&faults.cow) && faults.first_touch >= 400, "{faults:?}");
    assert_eq!((faults.total, faults.lost), (faults.cow + faults.first_touch, 0));
    tally.forget(child);
    assert!(tally.faults(child).total < 10);
}

#[test]
fn counters_count_with_or_without_perf_and_keep_their_last_values() {
    let stage = Stage::new();
    let mut subject = stage.start(&["flood"]);
    let pid = subject.ready();
    let mut counters = Counters::attach(pid);
    let before = counters.read();
    subject.go_on();
    subject.line("done");
    let after = counters.read();
    let faults = after.page_faults.unwrap() - before.page_faults.unwrap();
    assert!((200_000..200_020).contains(&faults), "{faults}");
    assert!(after.cpu_time > before.cpu_time && after.context_switches.is_some());
    assert_ne!(after.cycles, Some(0), "a missing counter is absent, and not zero");

    drop(subject);
    assert!(counters.read().page_faults >= after.page_faults);
    assert!(Memory::of(pid).unwrap_err().is_gone());
}
