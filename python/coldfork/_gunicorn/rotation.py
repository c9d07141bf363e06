"""Following the log files that Python holds when they are rotated.

gunicorn reopens them at USR1. Here that signal goes no further than the supervisor, so a process
looks for itself before it calls a hook or the app.
"""

import contextlib
import logging
import os
import sys

_handlers: list[logging.FileHandler] = []
_captured_to: str | None = None


def capture_output(path: str) -> None:
    """Append this process's stdout and stderr to a file, and so its workers' too."""
    global _captured_to
    sys.stdout.flush()
    _reopen(path, 1, 2)
    _captured_to = path if _is_rotated(path) else None


def watch_handlers() -> None:
    """Follow the files of the handlers that there are now. Subclasses look after their own."""
    loggers = logging.root, *logging.root.manager.loggerDict.values()
    handlers = {it for logger in loggers for it in getattr(logger, "handlers", ())}
    _handlers[:] = [it for it in handlers if type(it) is logging.FileHandler and _is_rotated(it.baseFilename)]


def is_needed() -> bool:
    return bool(_handlers or _captured_to)


def follow() -> None:
    if _captured_to:
        _reopen_if_moved(_captured_to, 1, 2)
    for handler in _handlers:
        # The app may have closed it, by configuring `logging` anew.
        if (stream := handler.stream) and not stream.closed:
            _reopen_if_moved(handler.baseFilename, stream.fileno())


def _is_rotated(path: str) -> bool:
    return not path.startswith(("/dev/", "/proc/"))


def _reopen_if_moved(path: str, *descriptors: int) -> None:
    # If the new file cannot be opened, the old one is better than none.
    with contextlib.suppress(OSError):
        if not (os.path.exists(path) and os.path.samestat(os.stat(path), os.fstat(descriptors[0]))):
            _reopen(path, *descriptors)


def _reopen(path: str, *descriptors: int) -> None:
    with open(path, "ab") as file:
        for descriptor in descriptors:
            os.dup2(file.fileno(), descriptor, os.get_inheritable(descriptor))
