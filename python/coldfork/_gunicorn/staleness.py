"""Whether a fork of the keeper would serve older code than a new process would."""

import functools
import os
import sys
import time
from collections.abc import Iterator
from types import ModuleType

from coldfork import _native

_Version = tuple[int, int, int] | None


class Sources:
    """The files that this process has imported, as they are now."""

    def __init__(self) -> None:
        self._versions = {path: _version(path) for path in _imported()}
        with open("/proc/self/stat", "rb") as stat:
            started = int(stat.read().rpartition(b")")[2].split()[19]) / os.sysconf("SC_CLK_TCK")
        # The kernel rounds that time down, by a tick at most.
        age = time.clock_gettime(time.CLOCK_BOOTTIME) - started - 1 / os.sysconf("SC_CLK_TCK")
        self._started = time.time() - age

    def changed(self) -> str | None:
        """The first that has changed. That may have been during a hook, or a thread may have imported it."""
        for path in _imported():
            now = _version(path)
            is_recent = now and self._started < now[0] / 1e9 < time.time()
            # One that --user cannot see has no version.
            if is_recent or (self._versions.get(path) or now) != now:
                return path
        return None


def _imported() -> Iterator[str]:
    for name, module in list(sys.modules.items()):
        # Each master runs gunicorn's file anew. A lazy module would load if it were asked.
        if name != "__config__" and issubclass(type(module), ModuleType):
            path = object.__getattribute__(module, "__dict__").get("__file__")
            if isinstance(path, str):
                yield path


def _version(path: str) -> _Version:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_mtime_ns, status.st_ino, status.st_size


@functools.cache
def of_start() -> dict[str, object]:
    """Where this process finds its code, by links that a deploy may repoint. Call before the user's runs."""
    paths = [os.path.realpath(it) for it in (sys.executable, sys.prefix, *sys.path)]
    return {"the working directory": os.getcwd(), "Python's path": paths}


def of_settings(options: _native.Options) -> dict[str, object]:
    """The same for what the settings say. Call before `chdir` has been entered."""
    directory = os.path.realpath(options.chdir or ".")
    return {
        "the folder of chdir": directory,
        "a folder of pythonpath": [
            os.path.realpath(os.path.join(directory, it)) for it in options.pythonpath
        ],
        "the app to preload": options.app if options.preload else None,
    }


def difference(before: dict[str, object], now: dict[str, object]) -> str | None:
    return next((name for name in before if before[name] != now.get(name)), None)
