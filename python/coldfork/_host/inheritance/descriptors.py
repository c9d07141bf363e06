"""This process's open descriptors."""

import contextlib
import fcntl
import os
from collections.abc import Iterator

_KEPT_FLAGS = os.O_ACCMODE | os.O_APPEND | os.O_NONBLOCK | os.O_SYNC | os.O_DIRECT | os.O_NOATIME


def open_now() -> Iterator[tuple[int, os.stat_result]]:
    """All but the standard streams."""
    for descriptor in sorted(map(int, os.listdir("/proc/self/fd"))):
        with contextlib.suppress(OSError):
            if descriptor > 2:
                yield descriptor, os.fstat(descriptor)


def replace(descriptor: int, by: int) -> None:
    """Put what `by` refers to under the app's number, and close `by`."""
    try:
        os.dup2(by, descriptor, os.get_inheritable(descriptor))
    finally:
        os.close(by)


def reopen(descriptor: int, source: int) -> None:
    """Open the file of `source` anew under the app's number, in the same mode and at the same offset."""
    own = os.open(link(source), fcntl.fcntl(descriptor, fcntl.F_GETFL) & _KEPT_FLAGS)
    with contextlib.suppress(OSError):
        os.lseek(own, os.lseek(descriptor, 0, os.SEEK_CUR), os.SEEK_SET)
    replace(descriptor, own)


def link(descriptor: int) -> str:
    """It leads to the same file even if that has been renamed or deleted."""
    return f"/proc/self/fd/{descriptor}"


def locks(descriptor: int) -> bytes:
    """The kernel's lines on the locks that are held through it."""
    with open(f"/proc/self/fdinfo/{descriptor}", "rb") as info:
        return b"".join(line for line in info if line.startswith(b"lock:"))


def inode(descriptor: int) -> int | None:
    try:
        return os.fstat(descriptor).st_ino
    except OSError:
        return None
