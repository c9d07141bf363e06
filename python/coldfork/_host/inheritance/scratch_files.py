"""Giving a worker its own copy of each file that has no name, as its own import would have made one.

Such a file is also a way for forked processes to share a lock, and what the lock guards. Nothing in
the master tells the two uses apart, so a worker goes back to the load's file when it first locks its copy.
"""

import contextlib
import fcntl
import os
import stat
import sys
import tempfile
import threading
from collections.abc import Iterator
from typing import Any

from coldfork._host.inheritance import descriptors, report

# A larger one is taken for a table that requests only read.
_LARGEST = 64 << 20
_LOCK_EVENTS = frozenset({"fcntl.flock", "fcntl.lockf", "os.lockf", "fcntl.fcntl"})
_LOCK_COMMANDS = fcntl.F_SETLK, fcntl.F_SETLKW, fcntl.F_OFD_SETLK, fcntl.F_OFD_SETLKW
# A copy has this time of modification until the app writes to it.
_UNWRITTEN = 0

_File = tuple[int, int]

# For each copy, an `O_PATH` descriptor of the load's file. To close any other kind would drop its locks.
_originals: dict[_File, int] = {}
_locked: set[_File] = set()
_going_back = threading.Lock()
_is_watching = False


def copy_all() -> int:
    """Call in a new worker. Returns how many it has copied. One that it cannot copy stays shared."""
    global _is_watching
    copied = 0
    for file, descriptor in dict(_find()).items():
        with contextlib.suppress(OSError):
            _copy(file, descriptor)
            copied += 1
    if copied and not _is_watching:
        # Unlike a wrapper, it hears of a function however that was imported, and only these apps pay.
        sys.addaudithook(_watch_locks)
        _is_watching = True
    return copied


def _identify(status: os.stat_result) -> _File:
    return status.st_dev, status.st_ino


def _find() -> Iterator[tuple[_File, int]]:
    streams = {descriptors.inode(stream) for stream in (1, 2)}
    for descriptor, status in descriptors.open_now():
        if (
            stat.S_ISREG(status.st_mode)
            and not status.st_nlink
            and status.st_size <= _LARGEST
            and status.st_ino not in streams
            and fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDWR
            and not _is_shared_on_purpose(descriptor, status)
        ):
            yield _identify(status), descriptor


def _is_shared_on_purpose(descriptor: int, status: os.stat_result) -> bool:
    """Whether it has been locked, is mapped, or lives in memory by design."""
    if _identify(status) in _locked or descriptors.locks(descriptor):
        return True
    with open("/proc/self/maps", "rb") as maps:
        is_mapped = any(int(line.split()[4]) == status.st_ino for line in maps)
    return is_mapped or os.readlink(descriptors.link(descriptor)).startswith("/memfd:")


def _copy(file: _File, descriptor: int) -> None:
    with tempfile.TemporaryFile(buffering=0) as copy:
        while os.sendfile(copy.fileno(), descriptor, copy.tell(), _LARGEST):
            pass
        # After a refork, the file is a copy itself.
        if file not in _originals or os.fstat(descriptor).st_mtime_ns == _UNWRITTEN:
            os.utime(copy.fileno(), ns=(_UNWRITTEN, _UNWRITTEN))
        original = _originals.pop(file, None) or os.open(descriptors.link(descriptor), os.O_PATH)
        _originals[_identify(os.fstat(copy.fileno()))] = original
        _redirect(file, copy.fileno())


def _redirect(file: _File, to: int) -> None:
    for descriptor, status in list(descriptors.open_now()):
        if _identify(status) == file and not fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_PATH:
            descriptors.reopen(descriptor, to)


def _watch_locks(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _LOCK_EVENTS and (event != "fcntl.fcntl" or arguments[1] in _LOCK_COMMANDS):
        with contextlib.suppress(OSError):
            if _identify(os.fstat(arguments[0])) in _originals or _going_back.locked():
                with _going_back:
                    _go_back(os.fstat(arguments[0]))


def _go_back(status: os.stat_result) -> None:
    if (original := _originals.pop(_identify(status), None)) is None:
        return  # Another thread was first.
    try:
        if status.st_mtime_ns == _UNWRITTEN:
            _redirect(_identify(status), original)
            _locked.add(_identify(os.fstat(original)))
        else:
            report.private_lock()
    finally:
        os.close(original)
