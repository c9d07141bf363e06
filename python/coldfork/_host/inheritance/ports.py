"""Letting a reload bind the ports that the app listens on for itself.

The old master holds them until the new generation serves. So each master marks its ports as shareable
once it has loaded, and a later master of the same server asks to share a port that it finds taken.
"""

import contextlib
import errno
import glob
import os
import socket
from typing import Any

from coldfork import _native
from coldfork._host.inheritance import sockets

_bind = socket.socket.bind
_bound: set[object] = set()


def watch_load() -> None:
    socket.socket.bind = _bind_beside_old_master  # type: ignore[assignment, method-assign]


def offer(listeners: list[sockets.Socket]) -> None:
    """Call after the load."""
    if vars(socket.socket).get("bind") is _bind_beside_old_master:
        del socket.socket.bind
    for listener in listeners:
        with contextlib.suppress(OSError), sockets.borrow(listener.descriptor) as it:
            it.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)


def _bind_beside_old_master(self: socket.socket, address: Any, /) -> None:
    port = address[1] if isinstance(address, tuple) and len(address) > 1 else None
    try:
        _bind(self, address)
    except OSError as error:
        if error.errno != errno.EADDRINUSE or port in _bound or not _is_reload():
            raise
        try:
            self.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            _bind(self, address)
        except OSError:
            _native.log_leftover(
                "the app cannot bind an address at this reload, and the old generation may hold it",
                "restart the server instead, or bind the address in a process of its own",
                socket=sockets.spell(address),
            )
            raise error from None
    if port:
        _bound.add(port)


def _is_reload() -> bool:
    """Whether the supervisor has another child."""
    for path in glob.iglob("/proc/[0-9]*/stat"):
        with contextlib.suppress(OSError, IndexError), open(path, "rb") as file:
            pid, _, rest = file.read().partition(b" ")
            if int(rest.rpartition(b")")[2].split()[1]) == os.getppid() and int(pid) != os.getpid():
                return True
    return False
