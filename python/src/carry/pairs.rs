//! Pipes and pairs of sockets whose two ends are both in this process, with what is in them.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, SpliceFFlags, fcntl, tee};
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, getsockopt, recv, send, setsockopt,
    socket, socketpair, sockopt,
};
use nix::sys::time::TimeVal;

use super::twins::End;

pub(super) enum Pair {
    /// The reader is the first end.
    Pipe {
        size: i32,
        content: Vec<u8>,
    },
    Sockets(SockType, [Socket; 2]),
}

pub(super) struct Socket {
    unread: Vec<u8>,
    send_buffer: usize,
    timeouts: (TimeVal, TimeVal),
}

impl Pair {
    /// The same for the two ends of one.
    pub(super) fn key(end: &End) -> Option<(bool, u64)> {
        match end.name.split_once(':')?.0 {
            "pipe" => Some((false, end.inode)),
            "socket" => Some((true, end.inode.min(peer_of(end.inode)?))),
            _ => None,
        }
    }

    pub(super) fn describe(mut ends: [End; 2]) -> Option<([End; 2], Self)> {
        ends.sort_by_key(|end| (end.flags & OFlag::O_ACCMODE).bits());
        let pair = match ends.each_ref().map(|end| end.flags & OFlag::O_ACCMODE) {
            [OFlag::O_RDONLY, OFlag::O_WRONLY] => Self::pipe(&ends[0]).ok()?,
            _ => {
                let kind = getsockopt(&ends[0], sockopt::SockType).ok()?;
                let [first, second] = ends.each_ref().map(|end| Socket::describe(end, kind));
                Self::Sockets(kind, [first?, second?])
            }
        };
        Some((ends, pair))
    }

    fn pipe(reader: &End) -> io::Result<Self> {
        let size = fcntl(reader, FcntlArg::F_GETPIPE_SZ)?;
        let (mut copy, writer) = io::pipe()?;
        fcntl(&writer, FcntlArg::F_SETPIPE_SZ(size))?;
        match tee(reader, writer, size as usize, SpliceFFlags::SPLICE_F_NONBLOCK) {
            Ok(_) | Err(Errno::EAGAIN) => {}
            Err(error) => return Err(error.into()),
        }
        let mut content = Vec::new();
        copy.read_to_end(&mut content)?;
        Ok(Self::Pipe { size, content })
    }

    pub(super) fn make(&self) -> io::Result<[OwnedFd; 2]> {
        match self {
            Self::Pipe { size, content } => {
                let (reader, writer) = nix::unistd::pipe2(OFlag::O_NONBLOCK)?;
                fcntl(&writer, FcntlArg::F_SETPIPE_SZ(*size))?;
                File::from(writer.try_clone()?).write_all(content)?;
                Ok([reader, writer])
            }
            Self::Sockets(kind, sockets) => {
                let ends: [OwnedFd; 2] =
                    socketpair(AddressFamily::Unix, *kind, None, SockFlag::SOCK_NONBLOCK)?.into();
                for (own, socket) in ends.iter().zip(sockets) {
                    // The kernel doubles it.
                    setsockopt(own, sockopt::SndBuf, &(socket.send_buffer / 2))?;
                    setsockopt(own, sockopt::ReceiveTimeout, &socket.timeouts.0)?;
                    setsockopt(own, sockopt::SendTimeout, &socket.timeouts.1)?;
                }
                for (peer, socket) in ends.iter().rev().zip(sockets) {
                    File::from(peer.try_clone()?).write_all(&socket.unread)?;
                }
                Ok(ends)
            }
        }
    }
}

impl Socket {
    /// `None` if it has descriptors or datagrams in flight, or has been shut down.
    fn describe(end: &End, kind: SockType) -> Option<Self> {
        let mut unread = vec![0; 256];
        loop {
            let flags = MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT;
            match recv(end.as_fd().as_raw_fd(), &mut unread, flags) {
                Err(Errno::EAGAIN) => break unread.clear(),
                Ok(1..) if kind != SockType::Stream => return None,
                Ok(length) if length == unread.len() => unread.resize(length * 8, 0),
                Ok(length @ 1..) => break unread.truncate(length),
                _ => return None,
            }
        }
        let timeouts =
            (getsockopt(end, sockopt::ReceiveTimeout), getsockopt(end, sockopt::SendTimeout));
        end.field("scm_fds").is_none_or(|count| count == "0").then_some(Self {
            unread,
            send_buffer: getsockopt(end, sockopt::SndBuf).ok()?,
            timeouts: (timeouts.0.ok()?, timeouts.1.ok()?),
        })
    }
}

/// The inode of a unix socket's peer, as `sock_diag(7)` gives it.
fn peer_of(inode: u64) -> Option<u64> {
    const SOCK_DIAG_BY_FAMILY: u16 = 20;
    const UDIAG_SHOW_PEER: u32 = 4;
    const UNIX_DIAG_PEER: u16 = 2;
    let word = |first: u16, second: u16| [first.to_ne_bytes(), second.to_ne_bytes()].concat();
    let words = |all: &[u32]| all.iter().flat_map(|it| it.to_ne_bytes()).collect::<Vec<_>>();
    // A `nlmsghdr` and a `unix_diag_req`, with no cookie.
    let request = [
        words(&[40]),
        word(SOCK_DIAG_BY_FAMILY, libc::NLM_F_REQUEST as u16),
        words(&[0, 0]),
        vec![libc::AF_UNIX as u8, 0, 0, 0],
        words(&[u32::MAX, inode.try_into().ok()?, UDIAG_SHOW_PEER, u32::MAX, u32::MAX]),
    ];
    let protocol = SockProtocol::NetlinkSockDiag;
    let kernel =
        socket(AddressFamily::Netlink, SockType::Datagram, SockFlag::SOCK_CLOEXEC, protocol)
            .ok()?;
    send(kernel.as_raw_fd(), &request.concat(), MsgFlags::empty()).ok()?;
    let mut reply = [0; 128];
    recv(kernel.as_raw_fd(), &mut reply, MsgFlags::MSG_DONTWAIT).ok()?;
    // A `nlmsghdr`, a `unix_diag_msg`, and the attribute that was asked for.
    let is_answer = reply[4..6] == SOCK_DIAG_BY_FAMILY.to_ne_bytes()
        && reply[32..36] == word(8, UNIX_DIAG_PEER);
    is_answer.then(|| u32::from_ne_bytes([reply[36], reply[37], reply[38], reply[39]]).into())
}
