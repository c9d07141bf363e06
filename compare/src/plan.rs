//! What a comparison is to run, and how far it has got.

/// What a run is called, in place of its mode, if its server reforks. It is measured once the
/// reforks are over.
pub const REFORKED: &str = "reforked";

/// What to compare. Every mode runs under every collector, `repeat` times.
#[derive(Clone, Debug)]
pub struct Plan {
    /// What the servers serve, in a few words for the report.
    pub subject: String,
    /// The names of the modes, and perhaps [`REFORKED`].
    pub modes: Vec<&'static str>,
    /// The names of the collectors.
    pub collectors: Vec<&'static str>,
    /// Workers in each server.
    pub workers: u32,
    /// Connections, each with one request in flight.
    pub connections: u32,
    /// Rounds. They alternate, so that a slow minute does not fall on one mode.
    pub repeat: u32,
    /// Whether to sample the workers' faults with their stacks.
    pub profile: bool,
}

/// Where a comparison has got to.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    /// The number of this run, from one.
    pub run: usize,
    /// How many there will be.
    pub runs: usize,
    /// This run's mode.
    pub mode: &'static str,
    /// This run's collector.
    pub gc: &'static str,
    /// What it is doing.
    pub stage: Stage,
}

/// A part of one run.
#[derive(Clone, Copy, Debug)]
pub enum Stage {
    /// The master is building its heap.
    Loading,
    /// This share of the requests has been answered.
    Serving(f64),
    /// The workers are leaving.
    Draining,
}
