"""Finding and flushing the buffered files, which a freeze hides from the collector."""

import contextlib
import gc
import io
import os
import select
import sys
import threading
import weakref
from typing import Any

from coldfork import _tasks
from coldfork._freeze import search

_WRITERS = io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom, io.BufferedRWPair
_KINDS = *_WRITERS, io.BufferedReader

# The files of the last freeze.
_frozen: list["weakref.ref[Any]"] = []


def note_frozen() -> None:
    """Call with the heap unfrozen, just before `gc.freeze()`."""
    _frozen[:] = map(weakref.ref, search.select(_is_buffered))


def files() -> list[Any]:
    """Every one, frozen or not. Any of them may be closed, detached or broken."""
    # A search writes the count of each type. From 3.12 a file refers to its type, and can be found by
    # reading alone.
    if sys.version_info >= (3, 12):
        young = [it for it in gc.get_referrers(*_KINDS) if _is_buffered(type(it))]
    else:
        young = search.select(_is_buffered)
    return [*young, *filter(None, (file() for file in _frozen))]


def flush_all() -> None:
    for file in (*(it for it in files() if is_writer(type(it))), sys.stdout, sys.stderr):
        flush(file)


def flush(file: Any) -> None:
    with contextlib.suppress(Exception):
        if not _is_stuck(file):
            file.flush()


def is_writer(kind: type) -> bool:
    """These need only a flush. Closing one could close a standard stream, or wait for a reading thread."""
    return any(kind is it for it in _WRITERS)


def _is_buffered(kind: type) -> bool:
    return any(kind is it for it in _KINDS)


def _is_stuck(file: Any) -> bool:
    """Whether another thread holds its lock, and is waiting for room in a pipe or a socket.

    A flush would wait for as long, and no signal would end that. Python itself waits for the standard
    streams.
    """
    # It may have no descriptor, and eventlet removes `poll`.
    with contextlib.suppress(Exception):
        descriptor = file.fileno()
        if descriptor > 2 and not os.path.isfile(descriptor) and descriptor in awaited_descriptors():
            room = select.poll()
            room.register(descriptor, select.POLLOUT)
            return not room.poll(0)
    return False


def awaited_descriptors() -> set[int]:
    """Those that other threads are blocked on: the first argument of the system call that each is in."""
    others = _tasks.ids() - {threading.get_native_id()}
    return {it for it in map(_tasks.first_argument, others) if it is not None}
