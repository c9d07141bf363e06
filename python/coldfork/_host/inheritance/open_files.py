"""Giving a worker its own offset in each file, and its own copy of a scratch file.

After a fork, one worker's seek moves them all.
"""

import contextlib
import fcntl
import os
import re
import stat
import tempfile

from coldfork._host.inheritance import descriptors

_KEPT_FLAGS = os.O_ACCMODE | os.O_APPEND | os.O_NONBLOCK | os.O_SYNC | os.O_DIRECT | os.O_NOATIME
# A larger temporary file is taken for a table that requests only read.
_LARGEST_SCRATCH_FILE = 64 << 20


def reopen() -> list[tuple[str, OSError]]:
    """Call in a new worker. Returns the files that stay shared, though they should not."""
    streams = {descriptors.inode(stream) for stream in (1, 2)}
    failures = []
    for descriptor, status in list(descriptors.open_now()):
        if (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)) and status.st_ino not in streams:
            link = f"/proc/self/fd/{descriptor}"
            try:
                _reopen(descriptor, link)
            except OSError as error:
                failures.append((os.readlink(link), error))
    return failures


def _reopen(descriptor: int, link: str) -> None:
    """`link` leads to the same file even if that has been renamed or deleted."""
    flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
    if flags & os.O_PATH:
        return
    if flags & os.O_ACCMODE == os.O_WRONLY:
        # Writers need the shared offset, or they overwrite each other. But `flock` keeps workers
        # apart only if each has opened the file for itself.
        if not (flags & os.O_APPEND or "lock" in os.path.basename(os.readlink(link)).lower()):
            return
        with contextlib.suppress(PermissionError):
            _replace_unless_locked(descriptor, link, flags)
    else:
        _replace_unless_locked(descriptor, link, flags)


def _replace_unless_locked(descriptor: int, link: str, flags: int) -> None:
    """A lock that the load took belongs to the open file. Without it, a worker would wait for its master."""
    with open(f"/proc/self/fdinfo/{descriptor}", "rb", buffering=0) as info:
        if re.search(rb"(FLOCK|OFDLCK) +ADVISORY +WRITE", info.read()):
            return
    own = (
        _copy(descriptor, flags)
        if _is_scratch(descriptor, link, flags)
        else os.open(link, flags & _KEPT_FLAGS)
    )
    with contextlib.suppress(OSError):
        os.lseek(own, os.lseek(descriptor, 0, os.SEEK_CUR), os.SEEK_SET)
    descriptors.replace(descriptor, own)


def _is_scratch(descriptor: int, link: str, flags: int) -> bool:
    """Whether it is a file with no name, of which each import would have made another.

    One that is mapped, or that lives in memory by design, is how processes share on purpose.
    """
    status = os.fstat(descriptor)
    if flags & os.O_ACCMODE != os.O_RDWR or status.st_nlink or status.st_size > _LARGEST_SCRATCH_FILE:
        return False
    with open("/proc/self/maps", "rb") as maps:
        is_mapped = any(int(line.split()[4]) == status.st_ino for line in maps)
    return not (is_mapped or os.readlink(link).startswith("/memfd:"))


def _copy(descriptor: int, flags: int) -> int:
    with tempfile.TemporaryFile(buffering=0) as copy:
        while os.sendfile(copy.fileno(), descriptor, copy.tell(), _LARGEST_SCRATCH_FILE):
            pass
        fcntl.fcntl(copy, fcntl.F_SETFL, flags & os.O_APPEND)
        return os.dup(copy.fileno())
