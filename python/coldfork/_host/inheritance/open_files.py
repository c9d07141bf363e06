"""Giving a worker its own offset in each file. After a fork, one worker's seek moves them all."""

import contextlib
import fcntl
import os
import re
import stat

from coldfork._host.inheritance import descriptors


def reopen() -> list[tuple[str, OSError]]:
    """Call in a new worker. Returns the files that stay shared, though they should not."""
    streams = {descriptors.inode(stream) for stream in (1, 2)}
    failures = []
    for descriptor, status in list(descriptors.open_now()):
        if (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)) and status.st_ino not in streams:
            path = os.readlink(descriptors.link(descriptor))
            try:
                _reopen(descriptor, path)
            except OSError as error:
                failures.append((path, error))
    return failures


def _reopen(descriptor: int, path: str) -> None:
    flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
    if flags & os.O_PATH:
        return
    if flags & os.O_ACCMODE != os.O_WRONLY:
        _reopen_unless_locked(descriptor)
    # Writers need the shared offset, or they overwrite each other. But `flock` keeps workers
    # apart only if each has opened the file for itself.
    elif flags & os.O_APPEND or "lock" in os.path.basename(path).lower():
        with contextlib.suppress(PermissionError):
            _reopen_unless_locked(descriptor)


def _reopen_unless_locked(descriptor: int) -> None:
    """A lock that the load took belongs to the open file. Without it, a worker would wait for its master."""
    if not re.search(rb"(FLOCK|OFDLCK) +ADVISORY +WRITE", descriptors.locks(descriptor)):
        descriptors.reopen(descriptor, descriptor)
