//! Perf counters, fault sampling and page accounting for any process.
