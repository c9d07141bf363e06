"""Sleeping copies of the master, from places in the load at which it could have forked.

Whether a connection or a thread will last is known only once the load is over. If it does, a spare from
before it becomes the master. So nothing that is shared has been run twice.
"""

import contextlib
import marshal
import os
import select
import socket
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from coldfork import _native
from coldfork._fork import generators
from coldfork._fork.cargo import Cargo
from coldfork._fork.inventory import Place
from coldfork._freeze import buffered

_LONGEST_MESSAGE = 1 << 16
# Before gevent can patch it.
_poll = select.poll


def is_readable(descriptor: int, patience: float) -> bool:
    poller = _poll()
    poller.register(descriptor, select.POLLIN)
    return bool(poller.poll(patience * 1000))


class Line:
    """One end of the line between the loading process and a spare."""

    def __init__(self, end: socket.socket) -> None:
        # A plain number, as the app may have set a default timeout, or let gevent patch sockets.
        self.descriptor = end.detach()
        os.set_blocking(self.descriptor, True)

    def send(self, message: object) -> None:
        os.write(self.descriptor, marshal.dumps(message))  # type: ignore[arg-type]

    def receive(self) -> Any:
        if message := os.read(self.descriptor, _LONGEST_MESSAGE):
            return marshal.loads(message)
        raise ConnectionResetError("a spare copy of the master has been killed")

    def close(self) -> None:
        os.close(self.descriptor)


@dataclass
class Spare:
    number: int
    line: Line
    size: int
    """Its anonymous memory."""
    place: Place | None
    paths: dict[str, bool]
    """Whether each path that the load had made or missed by then was there."""

    def is_usable(self) -> bool:
        """Whether it is alive, and the load has not gone on to remove or make one of its paths."""
        has_hung_up = is_readable(self.line.descriptor, 0)
        return not has_hung_up and all(os.path.lexists(path) == was for path, was in self.paths.items())

    def ask(self, request: object) -> Any:
        self.line.send(None)
        self.line.send(request)
        return self.line.receive()

    def dismiss(self) -> None:
        # Unlike closing, this gets through though the app's children have copies of the descriptor.
        with contextlib.closing(socket.socket(fileno=self.line.descriptor)) as end:
            end.shutdown(socket.SHUT_RDWR)


def fork_with(cargo: Cargo, line: int) -> bool:
    has_threads = len(sys._current_frames()) > 1
    with generators.keeping_typed_seed():
        if is_spare := _native.fork_spare(line, cargo.twins, has_threads=has_threads, carries=cargo.carries):
            cargo.revive()
            cargo.unpack()
    return is_spare


def fork(
    by: Callable[[int, int], bool] = lambda _, theirs: fork_with(Cargo((), ()), theirs),
) -> tuple[Line, bool]:
    """Returns at once, with false. In the spare it returns only when it is asked something, with true."""
    ours, theirs = map(Line, socket.socketpair(type=socket.SOCK_SEQPACKET))
    # To find every file would take a search of the heap. Each import of an app would write theirs anyway.
    for stream in sys.stdout, sys.stderr:
        buffered.flush(stream)
    is_spare = False
    try:
        is_spare = by(ours.descriptor, theirs.descriptor)
    except OSError:
        ours.close()
        raise
    finally:
        (ours if is_spare else theirs).close()
    return (theirs if is_spare else ours), is_spare
