//! The supervisor's own lines. It must obey signals while the log is blocked, so they wait here
//! when the channel is full.

use std::collections::VecDeque;
use std::os::fd::AsRawFd;
use std::sync::{Mutex, PoisonError};

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, send};

use crate::protocol::Channel;

const MOST_WAITING: usize = 4096;

#[derive(Default)]
pub(super) struct Outbox(Mutex<VecDeque<Vec<u8>>>);

impl Outbox {
    /// Returns whether there was room for it.
    pub(super) fn push(&self, packet: Vec<u8>) -> bool {
        let mut waiting = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let has_room = waiting.len() < MOST_WAITING;
        waiting.extend(has_room.then_some(packet));
        has_room
    }

    /// Sends what the channel takes without waiting. Call it after each push, and after each packet
    /// that is taken from the channel. Returns whether that was all.
    pub(super) fn flush(&self, channel: &Channel) -> bool {
        let mut waiting = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        while let Some(packet) = waiting.front() {
            if send(channel.0.as_raw_fd(), packet, flags) == Err(Errno::EAGAIN) {
                return false;
            }
            waiting.pop_front();
        }
        true
    }
}
