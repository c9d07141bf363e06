"""This process's threads, be they Python's or not, and its size, as the kernel sees them."""

import os
import sys
import threading
from collections.abc import Iterable
from types import FrameType

from coldfork._native import carry


def ids() -> set[int]:
    return set(map(int, os.listdir("/proc/self/task")))


def frames_of(threads: Iterable[threading.Thread | None]) -> list[FrameType | None]:
    """The innermost of each, from one look at all threads. Under gevent a thread has none."""
    idents = [it and it.ident or 0 for it in threads]
    return [*map(sys._current_frames().get, idents)] if idents else []


def anonymous_bytes() -> int:
    """The resident memory that is no file's."""
    # This runs at each import, and a file object would take longer than the rest.
    statm = os.open("/proc/self/statm", os.O_RDONLY)
    try:
        _, resident, of_files, *_ = os.read(statm, 256).split()
    finally:
        os.close(statm)
    return (int(resident) - int(of_files)) * os.sysconf("SC_PAGE_SIZE")


def first_argument(thread: int) -> int | None:
    """Of the system call that it is blocked in. One that is running, or has ended, has none."""
    if rest := carry.rest_of(thread):
        return rest[0]
    try:
        with open(f"/proc/self/task/{thread}/syscall", "rb") as call:
            return int(call.read().split()[1], 16)
    except (OSError, IndexError):
        return None
