//! What the supervisor and a generation say to each other.
//!
//! Each message is one JSON packet on a `SOCK_SEQPACKET` pair, so a master and its workers can
//! share their end.

use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{
    AddressFamily, ControlMessage, ControlMessageOwned, MsgFlags, SockFlag, SockType, recvmsg,
    sendmsg, socketpair,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::stats::ForkPoint;
use crate::{Mode, Settings, exhaustion, sys};

/// A reload may start a newer program than the supervisor. Raise this with any change to the
/// scoreboard, the log's packets or the messages. Only a message's new field with
/// `#[serde(default)]` needs none.
pub(crate) const VERSION: u32 = 6;

/// The largest packet: well within a socket's default buffer.
pub(crate) const MAX_PACKET: usize = 128 << 10;
/// An order is a few dozen bytes.
pub(crate) const ORDER_SIZE: usize = 256;
/// The kernel passes 253 descriptors at most.
pub(crate) const MAX_LISTENERS: usize = 128;

/// From the supervisor to a master.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Order {
    /// Comes with the log, the scoreboard, the notes, and then the listeners.
    Load {
        generation: u32,
    },
    Fork {
        slot: usize,
        worker: u32,
    },
    /// The answer to `Drained`: become a master. It comes with the listeners.
    Promote {
        refork: u32,
    },
    /// This worker has become a master, or the supervisor has reaped it.
    Disown {
        pid: i32,
    },
    /// Close the listeners: there will be no more forks.
    Retire,
    /// Every earlier generation has ended.
    Succeed,
    /// The last worker has gone: clean up, and exit. The server ends with the last to leave.
    Leave {
        is_last: bool,
    },
}

/// From a master, or one of its workers, to the supervisor.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Report {
    /// The master's first word: the settings as it has just read them.
    Configured(Box<Settings>),
    /// Some of the heap's pages. All of them come before `Loaded`.
    HeapPages(Vec<Range<usize>>),
    /// It comes before `Loaded`, unless the program has no modes.
    Mode(Mode),
    /// The sender has loaded too far to be forked. A copy that it made earlier is the master now,
    /// and the sender becomes its first worker.
    Handover {
        master_pid: i32,
        stays: bool,
    },
    /// If the sender ends, this copy of it is the master. It comes with a descriptor, which the
    /// supervisor closes once it knows.
    Heir {
        master_pid: i32,
    },
    /// The sender, a fork of the keeper, takes the place of the process that was started as the
    /// master. If that has become the keeper, this comes with the line to it and a new lifeline.
    /// Otherwise it waits to be killed.
    FromKeeper {
        master_pid: i32,
    },
    /// Each worker does a part of the load. It comes before `Loaded`.
    WorkersLoad,
    /// From each worker that has done that part.
    ForkPoint(ForkPoint),
    /// From a worker whose app has started.
    Claim {
        slot: usize,
        claim: Claim,
    },
    Loaded {
        took: Duration,
        /// The sender's. An heir may have loaded before the master that named it has been reaped.
        #[serde(default)]
        pid: i32,
    },
    LoadFailed(Failure),
    /// From the new worker itself, so that it comes before the worker's other reports.
    Forked {
        slot: usize,
        pid: i32,
        took: Duration,
    },
    Serving {
        slot: usize,
    },
    Spent {
        slot: usize,
    },
    /// Requests have begun to wait in a worker. The scoreboard says how many.
    Waiting,
    Draining {
        slot: usize,
    },
    /// The worker cannot become a master.
    RuledOut {
        slot: usize,
    },
    /// Comes with a new channel, which the supervisor closes, or answers with `Promote`. A master
    /// then sends `HeapPages` and `Loaded` there.
    Drained {
        slot: usize,
    },
    /// It could not obey `Promote`, and leaves.
    Refused {
        slot: usize,
        failure: Failure,
    },
    WorkerFailed {
        slot: usize,
        failure: Failure,
    },
    Leaving {
        slot: usize,
        exit_faults: u64,
    },
    /// With no pid if the fork failed, and no status if something else reaped it.
    Exited {
        slot: usize,
        pid: Option<i32>,
        wait_status: Option<i32>,
    },
}

impl Report {
    /// The slot of the worker that it is about.
    pub(crate) fn slot(&self) -> Option<usize> {
        match *self {
            Self::Configured(_)
            | Self::HeapPages(_)
            | Self::Mode(_)
            | Self::Handover { .. }
            | Self::Heir { .. }
            | Self::FromKeeper { .. }
            | Self::WorkersLoad
            | Self::ForkPoint(_)
            | Self::Waiting
            | Self::Loaded { .. }
            | Self::LoadFailed(_) => None,
            Self::Forked { slot, .. }
            | Self::Claim { slot, .. }
            | Self::Serving { slot }
            | Self::Spent { slot }
            | Self::Draining { slot }
            | Self::RuledOut { slot }
            | Self::Drained { slot }
            | Self::Refused { slot, .. }
            | Self::WorkerFailed { slot, .. }
            | Self::Leaving { slot, .. }
            | Self::Exited { slot, .. } => Some(slot),
        }
    }
}

/// What has come of a worker's asking for something that one process has at a time, such as a lock
/// or a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Claim {
    /// It holds it.
    Held,
    /// It has found it taken.
    Lost,
}

/// An error and its sources, as texts that can cross to another process.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Failure {
    message: String,
    source: Option<Box<Failure>>,
}

impl Failure {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), source: None }
    }

    /// Cut to fit a packet, even if each character needs escaping.
    pub(crate) fn of(error: &(dyn std::error::Error + 'static)) -> Self {
        Self::within(error, MAX_PACKET / 8)
    }

    fn within(error: &(dyn std::error::Error + 'static), room: usize) -> Self {
        let message = error.to_string() + exhaustion::advice(error).unwrap_or_default();
        let message = crate::shorten::shorten(&message, room).into_owned();
        let room = room.checked_sub(message.len() + 256);
        let source =
            error.source().zip(room).map(|(source, room)| Self::within(source, room).into());
        Self { message, source }
    }

    /// The whole chain, for a log.
    pub(crate) fn cause(&self) -> String {
        match &self.source {
            Some(source) => format!("{}: {}", self.message, source.cause()),
            None => self.message.clone(),
        }
    }
}

/// One end of a pair.
#[derive(Debug)]
pub(crate) struct Channel(pub(crate) OwnedFd);

impl Channel {
    pub(crate) fn pair() -> io::Result<(Self, Self)> {
        let flags = SockFlag::SOCK_CLOEXEC;
        let (one, other) = socketpair(AddressFamily::Unix, SockType::SeqPacket, None, flags)?;
        Ok((Self(one), Self(other)))
    }

    pub(crate) fn send(&self, message: &impl Serialize) -> io::Result<()> {
        self.send_with(message, &[])
    }

    pub(crate) fn send_with(
        &self,
        message: &impl Serialize,
        fds: &[BorrowedFd<'_>],
    ) -> io::Result<()> {
        self.send_packet(&[IoSlice::new(&serde_json::to_vec(message)?)], fds)
    }

    pub(crate) fn send_packet(
        &self,
        parts: &[IoSlice<'_>],
        fds: &[BorrowedFd<'_>],
    ) -> io::Result<()> {
        let fds: Vec<RawFd> = fds.iter().map(AsRawFd::as_raw_fd).collect();
        let rights = [ControlMessage::ScmRights(&fds)];
        let control = if fds.is_empty() { &[][..] } else { &rights };
        loop {
            match sendmsg::<()>(self.0.as_raw_fd(), parts, control, MsgFlags::MSG_NOSIGNAL, None) {
                Err(Errno::EINTR) => {}
                sent => return Ok(sent.map(drop)?),
            }
        }
    }

    /// The next message and its descriptors, or `None` once the other end is closed.
    pub(crate) fn receive<T: DeserializeOwned>(
        &self,
        buffer: &mut [u8],
    ) -> io::Result<Option<(T, Vec<OwnedFd>)>> {
        match self.receive_packet(buffer)? {
            ([], _) => Ok(None),
            (packet, fds) => Ok(Some((serde_json::from_slice(packet)?, fds))),
        }
    }

    /// The packet is empty once the other end is closed.
    pub(crate) fn receive_packet<'b>(
        &self,
        buffer: &'b mut [u8],
    ) -> io::Result<(&'b [u8], Vec<OwnedFd>)> {
        let mut control = nix::cmsg_space!([RawFd; MAX_LISTENERS + 3]);
        let (length, fds) = loop {
            let parts = &mut [IoSliceMut::new(buffer)];
            // Another thread may be starting a program.
            let flags = MsgFlags::MSG_CMSG_CLOEXEC;
            match recvmsg::<()>(self.0.as_raw_fd(), parts, Some(&mut control), flags) {
                // A reset tells only that the other end closed with messages unread.
                Err(Errno::EINTR | Errno::ECONNRESET) => {}
                Err(error) => return Err(error.into()),
                // The buffer has room for any order's descriptors, so it is the process that has none.
                Ok(received) if received.flags.contains(MsgFlags::MSG_CTRUNC) => {
                    return Err(Errno::EMFILE.into());
                }
                Ok(received) => {
                    let rights = received.cmsgs()?.flat_map(|message| match message {
                        ControlMessageOwned::ScmRights(fds) => fds,
                        _ => Vec::new(),
                    });
                    break (received.bytes, rights.map(sys::adopt).collect::<io::Result<_>>()?);
                }
            }
        };
        Ok((&buffer[..length], fds))
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
