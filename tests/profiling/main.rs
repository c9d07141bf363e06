//! `inspect`, `profile` and `doctor`, and the probe under them, on real processes.

#[path = "../harness/mod.rs"]
mod harness;

mod doctor;
mod inspect;
mod library;
mod profile;
mod profile_verdict;
mod runtimes;
mod saved;
mod stage;
