"""Following the log files that Python holds when they are rotated.

gunicorn reopens them at USR1. Here that signal goes no further than the supervisor, so a process
looks for itself: a handler before each record, and captured output before a hook or a request.
"""

import contextlib
import io
import logging
import os
import sys

from coldfork._fork.patches import Patch

_emit = logging.FileHandler.emit
_captured_to: str | None = None


def capture_output(path: str) -> None:
    """Append this process's stdout and stderr to a file, and so its workers' too."""
    global _captured_to
    sys.stdout.flush()
    _reopen(path, 1, 2)
    _captured_to = path if _is_rotated(path) else None


def watch_handlers() -> None:
    if logging.FileHandler.emit is _emit:
        Patch.LOG_FILES.replace(logging.FileHandler, "emit", _follow_and_emit)


def _follow_and_emit(self: logging.FileHandler, record: logging.LogRecord) -> None:
    # A subclass may compress its stream, or open another file than it was given.
    file = getattr(self.stream, "buffer", None)
    is_plain = isinstance(file, io.BufferedWriter | io.BufferedRandom) and not file.closed
    if file and is_plain and file.name == self.baseFilename and _is_rotated(file.name):
        _reopen_if_moved(file.name, file.fileno())
    _emit(self, record)


def is_needed() -> bool:
    return bool(_captured_to)


def follow() -> None:
    if _captured_to:
        _reopen_if_moved(_captured_to, 1, 2)


def _is_rotated(path: str) -> bool:
    return not path.startswith(("/dev/", "/proc/"))


def _reopen_if_moved(path: str, *descriptors: int) -> None:
    with contextlib.suppress(OSError):
        if os.path.samestat(os.stat(path), os.fstat(descriptors[0])):
            return
    # If the new file cannot be opened, the old one is better than none.
    with contextlib.suppress(OSError):
        _reopen(path, *descriptors)


def _reopen(path: str, *descriptors: int) -> None:
    with open(path, "ab") as file:
        for descriptor in descriptors:
            os.dup2(file.fileno(), descriptor, os.get_inheritable(descriptor))
