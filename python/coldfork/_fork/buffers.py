"""Taking buffered files over from a thread that a fork has left behind.

The master flushes them before it forks, but its other threads go on. What one has written since would be
written again by the worker. If it was in the middle of a call, the file's lock would stay held for ever.
"""

import contextlib
import io
from collections.abc import Iterator
from typing import Any

from coldfork._freeze import buffered

_BINARY = io.BufferedWriter, io.BufferedRandom, io.BufferedReader


def renew(awaited: set[int]) -> None:
    """Give each file a new lock, and have it forget what it has yet to write.

    Call in a new worker that has its own offsets. The master's threads were blocked on `awaited`.
    """
    files = buffered.files()
    with contextlib.ExitStack() as emptied:
        for file in {*files}:
            with contextlib.suppress(Exception):
                if type(file) in _BINARY and _loses_no_input(file, awaited):
                    emptied.enter_context(_emptied(file))
        # Only a flush empties a text file, and for now it goes nowhere.
        for file in files:
            with contextlib.suppress(Exception):
                if type(file) is io.TextIOWrapper and _writes_to_plain_buffer(file):
                    file.flush()


def _loses_no_input(file: Any, awaited: set[int]) -> bool:
    """What has been read ahead from a pipe cannot be read again. A thread waits only when there is none."""
    return bool(
        file.writable() or (type(file.raw) is io.FileIO and file.seekable()) or file.fileno() in awaited
    )


def _writes_to_plain_buffer(text: Any) -> bool:
    return buffered.is_writer(type(text.buffer))


@contextlib.contextmanager
def _emptied(file: Any) -> Iterator[None]:
    """Only `__init__` replaces the lock. Within, the file writes to memory that is then dropped."""
    raw, size = file.raw, file.__sizeof__() - type(file).__basicsize__
    position = file.tell() if file.readable() and file.seekable() else None
    file.__init__(io.BytesIO(), size)
    try:
        yield
    finally:
        file.__init__(raw, size)
        if position is not None and position != file.tell():
            file.seek(position)
