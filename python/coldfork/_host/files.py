"""Buffered files, which a fork would write twice and a quick exit not at all."""

import contextlib
import gc
import io
import sys
from typing import Any

_BUFFERED_FILES = io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom

# What the load left open. Being frozen, it cannot be found again.
_inherited: list[Any] = []


def note_inherited(frozen: bool) -> None:
    """Call after the load, and say whether the whole heap has just been frozen."""
    if frozen:
        gc.unfreeze()
    _inherited.extend(_buffered_files())
    if frozen:
        gc.freeze()


def flush_inherited() -> None:
    flush(_inherited)


def flush_all() -> None:
    flush(_inherited + _buffered_files())


def flush(files: list[Any]) -> None:
    """Flush `files` and the standard streams. Any of them may be closed, detached or broken."""
    for file in (*files, sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            file.flush()


def _buffered_files() -> list[Any]:
    """The file objects outside the permanent generation that may hold unwritten data."""
    # Listing all objects writes every count. From 3.12 a file refers to its type, and can be found
    # by reading alone.
    candidates = gc.get_referrers(*_BUFFERED_FILES) if sys.version_info >= (3, 12) else gc.get_objects()
    return [candidate for candidate in candidates if type(candidate) in _BUFFERED_FILES]
