"""Saying what the command's children will not share, from the first child that finds out."""

import functools
import gc
import importlib._bootstrap
import mmap
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

from coldfork import _native, _tasks
from coldfork._run.settings import say

# An import that takes less is not worth a line.
_LARGE_IMPORT = 4 << 20
# CPython puts a few hundred objects of its own in the permanent generation.
_FEWEST_FROZEN = 1000
_C_FORK = "a fork from C"

_machinery: Any = importlib._bootstrap


class Unshared:
    def __init__(self) -> None:
        # The whole tree has this page, with a mark for each thing that a process has found out.
        self._known = mmap.mmap(-1, mmap.PAGESIZE)
        self._thread = threading.local()
        self._plain_import = _machinery._find_and_load

    def _is_news(self, subject: str) -> bool:
        place = hash(subject) % mmap.PAGESIZE
        was_known, self._known[place] = self._known[place], 1
        return not was_known

    # Forks from C. A freeze runs finalizers, so it cannot be done from within one.

    def watch_forks(self) -> None:
        """Most such children only start another program, so one counts when it runs Python."""
        # A handler that ran bytecode could swallow the exception of a signal's.
        mark = functools.partial(setattr, self._thread, "has_run_handlers")
        os.register_at_fork(
            before=functools.partial(mark, True), after_in_parent=functools.partial(mark, False)
        )
        _native.call_in_each_child(self._in_child)

    def _in_child(self) -> None:
        # `subprocess` runs Python's fork handlers, and so does whatever else means to exec.
        if not vars(self._thread).pop("has_run_handlers", False):
            self.report_c_fork()

    def report_c_fork(self) -> None:
        # The heap may have been frozen by the program, or at an earlier fork.
        if self._is_news(_C_FORK) and gc.get_freeze_count() < _FEWEST_FROZEN:
            help = "Call coldfork.freeze() at the end of the app's module"
            say(f"nothing was frozen: the command forks from C, as uWSGI does. {help}")

    @property
    def has_seen_c_fork(self) -> bool:
        return bool(self._known[hash(_C_FORK) % mmap.PAGESIZE])

    # Imports.

    def watch_imports(self) -> None:
        """Call in a child. Every import of a new module goes through this function."""
        if _machinery._find_and_load is self._plain_import:
            _machinery._find_and_load = self._import

    def _import(self, name: str, *arguments: object, **keywords: object) -> Any:
        if _machinery._find_and_load != self._import:
            return self._plain_import(name, *arguments, **keywords)
        # The imports that this one leads to are a part of it.
        _machinery._find_and_load = self._plain_import
        new = [it for it in _with_packages(name) if it not in sys.modules]
        before = _holdings() if new else None
        try:
            return self._plain_import(name, *arguments, **keywords)
        finally:
            self.watch_imports()
            # RQ first tries to import the job's function as a module.
            loaded = [it for it in new if it in sys.modules]
            if loaded and before and (after := _holdings()):
                size = after[0] - before[0]
                # One that leaves a thread or a descriptor must not be moved before a fork.
                if size >= _LARGE_IMPORT and after[1] <= before[1] and self._is_news(loaded[-1]):
                    say(_advice(loaded[-1], size))


def _advice(module: str, size: int) -> str:
    if "gunicorn.arbiter" in sys.modules:
        cure = "coldfork serve, in gunicorn's place, shares as much of that as is safe"
    elif "django.apps" in sys.modules:
        cure = "To share it, import it before the fork, once Django is set up"
    else:
        cure = f"--preload {module} would share it"
    return f"a child imports {module} for itself, which takes {size >> 20} MiB. {cure}"


def _with_packages(name: str) -> Iterator[str]:
    parts = name.split(".")
    return (".".join(parts[:end]) for end in range(1, len(parts) + 1))


def _holdings() -> tuple[int, set[str]] | None:
    """This process's bytes, and its threads and descriptors. It may have no /proc, or no descriptor left."""
    try:
        held = {f"{kind}/{it}" for kind in ("task", "fd") for it in os.listdir(f"/proc/self/{kind}")}
        return _tasks.anonymous_bytes(), held
    except OSError:
        return None
