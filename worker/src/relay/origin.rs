//! The side that has the client.

use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::try_unfold;
use http::request::Parts;
use http_body::{Body, Frame, SizeHint};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, StreamBody};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::UnixStream;
use tokio::net::unix::OwnedReadHalf;

use super::packet::{self, Packet, Reader};
use crate::scoreboard::{Scoreboard, Slot, since_boot};
use crate::{Peer, above_select};

/// How long a sibling has to say that it is ready. Its thread never waits for the app, so one that takes
/// longer is stopped or starved.
const PATIENCE: Duration = Duration::from_millis(100);

/// The other workers, as one worker's app sees them from any of its threads.
#[derive(Clone, Copy, Debug)]
pub struct Siblings {
    pub(crate) scoreboard: Scoreboard,
    pub(crate) own: &'static Slot,
}

/// A worker that takes relayed requests.
#[derive(Clone, Copy, Debug)]
pub struct Sibling {
    slot: &'static Slot,
    lag: Duration,
}

/// What became of a relayed request.
pub enum Outcome {
    /// The sibling's app has answered it.
    Answered(http::Response<RelayedBody>),
    /// No app has begun it, and none will: it is the origin's again.
    NotBegun,
    /// The sibling took it and died, or its body could not be read. An app may have acted on it.
    Lost,
}

impl Siblings {
    /// Shows since when, by [`now`](super::now), this worker's app has had no thread to spare.
    pub fn show_behind_since(self, time: Option<Duration>) {
        self.own.relay.behind_since.set(time.map_or(u64::MAX, |time| time.as_nanos() as u64));
    }

    /// Where a request is best sent: each sibling with a thread to spare, or else all of them, the
    /// least behind first.
    pub fn least_behind(self) -> Vec<Sibling> {
        let now = since_boot();
        let others = self.scoreboard.used().filter(|&slot| !std::ptr::eq(slot, self.own));
        let mut open: Vec<Sibling> = (others.filter(|slot| slot.relay.name.get() != 0))
            .map(|slot| {
                let lag = now.saturating_sub(Duration::from_nanos(slot.relay.behind_since.get()));
                Sibling { slot, lag }
            })
            .collect();
        // Or all origins would choose the same one first.
        let start = now.subsec_micros() as usize % open.len().max(1);
        open.rotate_left(start);
        open.sort_by_key(|sibling| sibling.lag);
        if let free @ 1.. = open.partition_point(|sibling| sibling.lag.is_zero()) {
            open.truncate(free);
        }
        open
    }
}

impl Sibling {
    /// For how long its app has had no thread to spare. Zero if it has one.
    pub fn lag(&self) -> Duration {
        self.lag
    }

    /// Has this sibling's app answer a request. To drop the future, or the response's body, looks
    /// to that app as if the client had left.
    pub async fn relay(self, head: &Parts, peer: &Peer, body: impl Body<Data = Bytes>) -> Outcome {
        let Ok(socket) = self.connect() else { return self.pass_over() };
        let (reader, mut writer) = socket.into_split();
        let mut reader = Reader::new(reader);
        if !matches!(tokio::time::timeout(PATIENCE, reader.next()).await, Ok(Ok(Packet::Ready))) {
            return self.pass_over();
        }
        let answer = {
            let send = packet::send_message(&mut writer, packet::encode_request(head, peer), body);
            let mut answer = pin!(after_taken(&mut reader));
            tokio::select! {
                biased;
                sent = send => match sent {
                    // The body cannot be read.
                    Err(error) if error.raw_os_error().is_none() => return Outcome::Lost,
                    // A sibling that reads no more may still have said something.
                    _ => answer.await,
                },
                answer = &mut answer => answer,
            }
        };
        // Or dropping it would shut the socket, which means that the client has left.
        writer.forget();
        match answer {
            None => self.pass_over(),
            Some(Ok(Packet::GivenBack)) => Outcome::NotBegun,
            Some(Ok(Packet::Head(head))) => match packet::decode_response(head) {
                Some((head, left)) => Outcome::Answered(http::Response::from_parts(
                    head,
                    RelayedBody::new(reader, left),
                )),
                None => Outcome::Lost,
            },
            Some(_) => Outcome::Lost,
        }
    }

    fn connect(self) -> io::Result<UnixStream> {
        let name = self.slot.relay.name.get().to_be_bytes();
        let name = str::from_utf8(&name).map_err(io::Error::other)?.trim_start_matches('\0');
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        socket.connect(&SockAddr::unix(format!("\0{name}"))?)?;
        let socket = UnixStream::from_std(above_select(socket).into())?;
        match socket.peer_cred()?.pid() {
            Some(pid @ 1..) if pid as u64 == self.slot.relay.pid.get() => Ok(socket),
            _ => Err(io::ErrorKind::PermissionDenied.into()),
        }
    }

    /// Has it look far behind to all, until it next shows how it stands.
    fn pass_over(self) -> Outcome {
        self.slot.relay.behind_since.set(0);
        Outcome::NotBegun
    }
}

/// What follows `Taken`, or `None` if the request was not taken.
async fn after_taken(reader: &mut Reader<OwnedReadHalf>) -> Option<io::Result<Packet>> {
    reader.next().await.ok()?;
    Some(reader.next().await)
}

/// The body of a sibling's response, read at the client's pace.
pub struct RelayedBody {
    frames: UnsyncBoxBody<Bytes, io::Error>,
    left: Option<u64>,
}

impl RelayedBody {
    fn new(reader: Reader<OwnedReadHalf>, left: Option<u64>) -> Self {
        let frames = try_unfold(reader, async |mut reader| {
            Ok(reader.data().await?.map(|data| (Frame::data(data), reader)))
        });
        Self { frames: StreamBody::new(frames).boxed_unsync(), left }
    }
}

impl Body for RelayedBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let frame = Pin::new(&mut self.frames).poll_frame(cx);
        if let (Poll::Ready(Some(Ok(frame))), Some(left)) = (&frame, &mut self.left) {
            *left = left.saturating_sub(frame.data_ref().map_or(0, |data| data.len() as u64));
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.left == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map(SizeHint::with_exact).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_free_siblings_are_chosen_or_else_the_least_behind_first() {
        let (scoreboard, _) = Scoreboard::create().unwrap();
        let workers = [0, 1, 2, 3].map(|index| {
            let own = scoreboard.slot(index);
            own.reset();
            own.relay.name.set(index as u64 + 1);
            Siblings { scoreboard, own }
        });
        let chosen = |behind_since: [Option<u64>; 4]| {
            for (worker, time) in workers.iter().zip(behind_since) {
                worker.show_behind_since(time.map(Duration::from_millis));
            }
            let siblings = workers[0].least_behind();
            let mut chosen: Vec<_> =
                siblings.iter().map(|it| it.slot.relay.name.get() - 1).collect();
            if siblings[0].lag.is_zero() {
                chosen.sort();
            }
            chosen
        };
        assert_eq!(chosen([None, None, Some(5), None]), [1, 3]);
        assert_eq!(chosen([None, Some(5), Some(9), Some(7)]), [2, 3, 1]);
        workers[1].own.vacate();
        assert_eq!(chosen([None, None, Some(5), None]), [3]);
    }
}
