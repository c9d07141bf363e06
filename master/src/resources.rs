//! What a master has from the supervisor, and each worker from the master.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use coldfork_worker::Tls;
use coldfork_worker::scoreboard::Scoreboard;

use crate::Settings;
use crate::log::Log;
use crate::protocol::Channel;

pub(crate) struct Resources {
    pub(crate) generation: u32,
    /// Zero, or the number of the refork that promoted the master.
    pub(crate) refork: u32,
    pub(crate) settings: Settings,
    pub(crate) channel: Arc<Channel>,
    pub(crate) log: Arc<Log>,
    pub(crate) scoreboard: Scoreboard,
    pub(crate) listeners: Vec<OwnedFd>,
    pub(crate) tls: Option<Tls>,
}
