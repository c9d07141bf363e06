"""This process's open descriptors."""

import contextlib
import os
from collections.abc import Iterator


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


def inode(descriptor: int) -> int | None:
    try:
        return os.fstat(descriptor).st_ino
    except OSError:
        return None
