"""Letting several processes bind a port that the app listens on for itself.

The old generation holds it until the new one serves. So whoever has it marks it as shareable after the
load, and a later load of the same server asks to share a port that it finds taken.
"""

import errno
import socket
from collections.abc import Callable, Iterable
from typing import Any

from coldfork._fork import policy, survey
from coldfork._fork.inventory import Item
from coldfork._fork.patches import Patch


def watch(may_share: Callable[[], bool], note_taken: Callable[[str], None]) -> None:
    bind = socket.socket.bind

    def bind_beside_others(self: socket.socket, address: Any, /) -> None:
        try:
            bind(self, address)
        except OSError as error:
            is_own = isinstance(address, tuple) and address[1] in survey.bound_ports
            if error.errno != errno.EADDRINUSE or is_own:
                raise
            if not (may_share() and bind_shared(self, address)):
                note_taken(survey.spell(address))
                raise
        if self.family in (socket.AF_INET, socket.AF_INET6):
            survey.bound_ports[self.getsockname()[1]] = not address[1]

    def bind_shared(it: socket.socket, address: Any) -> bool:
        try:
            it.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            bind(it, address)
        except OSError:
            return False
        return True

    Patch.PORTS.replace(socket.socket, "bind", bind_beside_others)


def offer(items: Iterable[Item]) -> None:
    for item in items:
        if policy.is_listener(item) and item.port:
            with survey.borrow(item.number) as it:
                it.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
