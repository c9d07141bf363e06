"""The app's stream sockets. If two workers read from one, each may get the other's reply."""

import contextlib
import enum
import os
import socket
import stat
import struct
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from coldfork._host.inheritance import descriptors

CHILDREN = "subprocess.Popen"

# `tcpi_segs_in`, `tcpi_data_segs_in` and `tcpi_data_segs_out`, of Linux's `struct tcp_info`.
_SEGMENTS = struct.Struct("140xI8xII")
_CONNECT_TIMEOUT = 5.0
_SYSTEM_LOGS = "/dev/log", "/run/systemd/journal/"


class Use(enum.Enum):
    LISTENER = enum.auto()
    """Bound to an address, for the master to serve."""
    ACCEPTED = enum.auto()
    """A client of such a listener, or a connection that has ended."""
    UNCONNECTED = enum.auto()
    """The first worker to connect it would do so for all."""
    UNUSED = enum.auto()
    """Nothing has been said on it, so a new connection is just as good."""
    REPLIES = enum.auto()
    """It has state that no one else can take up."""


@dataclass(frozen=True)
class Socket:
    descriptor: int
    use: Use
    description: str

    def with_owner(self, owners: dict[int, str]) -> str:
        return f"{owners.get(self.descriptor, 'a socket')}, {self.description}"


_servers_own: set[int] = set()
_pipes_to_children: dict[int, str] = {}


def note_servers_own() -> None:
    """Call before the load."""
    _servers_own.update(
        status.st_ino for _, status in descriptors.open_now() if stat.S_ISSOCK(status.st_mode)
    )


def note_children(children: list[Any]) -> None:
    """The pipes to a program that reads questions and writes answers are a connection too."""
    for child in children:
        pipes = getattr(child, "stdin", None), getattr(child, "stdout", None)
        if all(pipe and not pipe.closed for pipe in pipes) and child.returncode is None:
            for pipe in filter(None, pipes):
                _pipes_to_children[os.fstat(pipe.fileno()).st_ino] = f"connected to process {child.pid}"


def survey() -> list[Socket]:
    """Those that workers cannot share. They can share a datagram socket, a pair, and a log's."""
    found, ports, logs = [], {}, of_logs()
    for descriptor, status in descriptors.open_now():
        if stat.S_ISFIFO(status.st_mode) and status.st_ino in _pipes_to_children:
            found.append(Socket(descriptor, Use.REPLIES, _pipes_to_children[status.st_ino]))
        elif stat.S_ISSOCK(status.st_mode) and status.st_ino not in _servers_own and descriptor not in logs:
            with contextlib.suppress(OSError), borrow(descriptor) as it:
                if it.type == socket.SOCK_STREAM and (described := _describe(it)):
                    found.append(Socket(descriptor, *described))
                    name = it.getsockname()
                    ports[descriptor] = name[1] if isinstance(name, tuple) else name
    served = {ports[it.descriptor] for it in found if it.use is Use.LISTENER}
    return [
        Socket(it.descriptor, Use.ACCEPTED, it.description)
        if it.use is not Use.LISTENER and ports.get(it.descriptor) in served
        else it
        for it in found
    ]


def _describe(it: socket.socket) -> tuple[Use, str] | None:
    own = it.getsockname()
    try:
        peer = it.getpeername()
    except OSError:
        if not (own[1] if isinstance(own, tuple) else own):
            return Use.UNCONNECTED, "not connected"
        has_ended = it.family != socket.AF_UNIX and _segments(it)[0] and not _is_listening(it)
        return Use.ACCEPTED if has_ended else Use.LISTENER, f"bound to {spell(own)}"
    description = f"connected to {spell(peer)}"
    if it.family == socket.AF_UNIX:
        return (
            None if not (own or peer) or spell(peer).startswith(_SYSTEM_LOGS) else (Use.REPLIES, description)
        )
    is_counted, received, sent = _segments(it)
    if received or not is_counted:
        return Use.REPLIES, description
    return None if sent else (Use.UNUSED, description)


def _is_listening(it: socket.socket) -> bool:
    return bool(it.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN))


def _segments(it: socket.socket) -> tuple[int, ...]:
    """Zeroes, where the kernel does not count."""
    try:
        return _SEGMENTS.unpack(it.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _SEGMENTS.size))
    except (OSError, struct.error):
        return 0, 0, 0


def of_logs() -> set[int]:
    handlers = (reference() for reference in getattr(sys.modules.get("logging"), "_handlerList", ()))
    held = (getattr(handler, name, None) for handler in handlers for name in ("sock", "socket"))
    # Two processes cannot write one TLS stream.
    return {it.fileno() for it in held if type(it) is socket.socket}


def spell(address: Any) -> str:
    if isinstance(address, tuple):
        return f"[{address[0]}]:{address[1]}" if ":" in address[0] else f"{address[0]}:{address[1]}"
    return os.fsdecode(address).replace("\0", "@")


@contextlib.contextmanager
def borrow(descriptor: int) -> Iterator[socket.socket]:
    """The socket as an object, which neither closes it nor changes whether it blocks."""
    blocks = os.get_blocking(descriptor)
    it = socket.socket(fileno=descriptor)
    try:
        yield it
    finally:
        it.detach()
        os.set_blocking(descriptor, blocks)


def renew(descriptor: int, *, connects: bool) -> bool:
    """Put a new socket in its place, and say whether that has worked."""
    try:
        with borrow(descriptor) as old, socket.socket(old.family) as new:
            for option in (socket.IPPROTO_TCP, socket.TCP_NODELAY), (socket.SOL_SOCKET, socket.SO_KEEPALIVE):
                with contextlib.suppress(OSError):
                    new.setsockopt(*option, old.getsockopt(*option))
            if connects:
                new.settimeout(_CONNECT_TIMEOUT)
                new.connect(old.getpeername())
            own = new.detach()
    except OSError:
        return False
    os.set_blocking(own, os.get_blocking(descriptor))
    descriptors.replace(descriptor, own)
    return True


def disconnect(descriptor: int) -> None:
    """Leave the app a socket whose peer has gone, at which most clients connect again.

    To close the descriptor would let its number come to mean another file.
    """
    dead, peer = socket.socketpair()
    peer.close()
    descriptors.replace(descriptor, dead.detach())
