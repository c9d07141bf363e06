"""Giving a worker its own epoll instances. In a shared one, it would get another worker's events."""

import contextlib
import os
import re
import select

from coldfork._host.inheritance import descriptors


def renew() -> None:
    """Call in a new worker, once its sockets are its own."""
    for descriptor, _ in list(descriptors.open_now()):
        with contextlib.suppress(OSError):
            if os.readlink(descriptors.link(descriptor)) == "anon_inode:[eventpoll]":
                _renew(descriptor)


def _renew(descriptor: int) -> None:
    with open(f"/proc/self/fdinfo/{descriptor}", "rb", buffering=0) as info:
        rows = re.findall(rb"tfd: +(\d+) events: +(\w+) data: +(\w+)", info.read())
    watched = [(int(target), int(events, 16), int(data, 16)) for target, events, data in rows]
    # Python asks to be given the descriptor back. An extension may want a pointer, which we cannot set.
    if all(data & 0xFFFFFFFF == target for target, _, data in watched):
        with select.epoll() as own:
            for target, events, _ in watched:
                with contextlib.suppress(OSError):
                    own.register(target, events)
            descriptors.replace(descriptor, os.dup(own.fileno()))
