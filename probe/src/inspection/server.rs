//! What coldfork's own server says of itself, if it is in the tree.

use super::process::Process;
use super::workers::Workers;
use crate::{Cause, ForkPoint, LastRefork, Notice, Verdict};

#[derive(Default)]
pub(super) struct Server {
    pub(super) supervisor: Option<u32>,
    pub(super) fork_point: Option<ForkPoint>,
    pub(super) last_refork: Option<LastRefork>,
}

impl Server {
    /// The tree may begin at the master, or at a program that has started the server.
    pub(super) fn among(processes: &[Process]) -> Self {
        let master = processes.iter().find(|it| it.name == "coldfork master");
        let supervisor = master.map(|master| master.parent);
        Self {
            supervisor,
            fork_point: supervisor.and_then(ForkPoint::of),
            last_refork: supervisor.and_then(LastRefork::of),
        }
    }

    /// What a worker makes in the rest of its load, or for want of a refork, would otherwise pass
    /// for a late import or a leak.
    pub(super) fn explain(&self, processes: &[Process], verdict: &mut Verdict) {
        let own = Workers::of(processes).map_or(0, |it| it.largest().own_bytes());
        if let Some(fork_point) = &self.fork_point {
            if verdict.cause != Cause::None && fork_point.private_bytes >= own / 2 {
                verdict.cause = Cause::NotPreloaded;
                verdict.cure = format!("Sharing ends at {fork_point}.");
            } else {
                verdict.summary += &format!(" Sharing ends at {fork_point}.");
            }
        }
        if let Some(LastRefork { refusal: Some(cause) }) = &self.last_refork {
            let cause = cause.replace("\nhelp: ", ". To allow it, ");
            verdict.summary += &format!(" A refork was refused: {cause}.");
        }
    }
}
