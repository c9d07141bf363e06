"""Taking buffered files over from a thread that a fork has left behind.

The master flushes them before it forks, but its other threads write on. What one has written since would
be written again by the worker. If it was in the middle of a write, the file's lock would stay held for ever.
"""

import contextlib
import io
from typing import Any

from coldfork import _freeze

_WRITERS = io.BufferedWriter, io.BufferedRandom


def renew() -> None:
    """Call in a new worker. Each file gets a new lock, and forgets what it has yet to write."""
    for file in _freeze.buffered_files():
        # Any of them may be closed or detached.
        with contextlib.suppress(Exception):
            writer = file.buffer if type(file) is io.TextIOWrapper else file
            if type(writer) in _WRITERS and writer.writable():
                _renew(file, writer)


def _renew(file: Any, writer: Any) -> None:
    raw, size = writer.raw, writer.__sizeof__() - type(writer).__basicsize__
    # Only `__init__` replaces the lock, and only a flush empties a text file.
    writer.__init__(io.BytesIO(), size)
    try:
        file.flush()
    finally:
        writer.__init__(raw, size)
