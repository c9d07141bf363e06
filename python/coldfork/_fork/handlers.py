"""The handlers of `os.register_at_fork`, for a fork that carries threads and so must not run them all.

The standard library's exist to forget the other threads, and to replace the locks that those may hold.
"""

import gc
import inspect
import os
from collections.abc import Callable
from typing import Any

from coldfork import _native
from coldfork._errors import describe
from coldfork._fork import callers

_MOMENTS = "before", "after_in_parent", "after_in_child"


class Handlers:
    def __init__(self) -> None:
        """Call before the load."""
        self.modules: list[str] = []
        """Those outside the standard library that have registered one since."""
        self.has_project_s = False
        # The interpreter shows its three lists to no one but the collector.
        markers: dict[str, Any] = {moment: lambda: None for moment in _MOMENTS}
        os.register_at_fork(**markers)
        lists = [it for it in gc.get_referrers(*markers.values()) if type(it) is list]
        self._lists = {moment: next(it for it in lists if it[-1] is markers[moment]) for moment in _MOMENTS}
        for handlers in self._lists.values():
            handlers.pop()
        self._are_standard: dict[str, list[bool]] = {moment: [] for moment in _MOMENTS}
        self._is_next_standard: bool | None = None

    def note(self, module: str, file: str) -> None:
        """Call as code of this module is about to register some."""
        self._catch_up()
        self._is_next_standard = callers.is_standard(file) and not module.startswith("coldfork.")
        if not callers.is_standard(file):
            self.modules.append(module)
            self.has_project_s |= callers.is_project_s(file)

    def run(self, moment: str) -> None:
        """In the interpreter's order. As there, an error is only reported."""
        self._catch_up()
        pairs = zip(self._lists[moment], self._are_standard[moment], strict=True)
        handlers = [handler for handler, is_standard in pairs if not is_standard]
        for handler in reversed(handlers) if moment == "before" else handlers:
            try:
                handler()
            except Exception as error:
                _native.log_error(f"a fork handler failed\n{describe(error)}")

    def _catch_up(self) -> None:
        for moment, known in self._are_standard.items():
            new = self._lists[moment][len(known) :]
            known += (
                _looks_standard(it) if self._is_next_standard is None else self._is_next_standard
                for it in new
            )
        self._is_next_standard = None


def _looks_standard(handler: Callable[[], object]) -> bool:
    """For one whose registration was not seen. The standard library has some that are built in."""
    if (code := getattr(handler, "__code__", None)) is None:
        return inspect.isbuiltin(handler)
    return callers.is_standard(code.co_filename) and not handler.__module__.startswith("coldfork.")
