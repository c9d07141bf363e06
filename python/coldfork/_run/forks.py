"""Freezing before a fork, and deciding when that is worth doing again."""

import functools
import gc
import os
import sys
import threading
from collections.abc import Callable

from coldfork._freeze import collector
from coldfork._freeze.steps import take_steps
from coldfork._native import heap
from coldfork._run.settings import Settings, say

# What a freeze catches in passing is never freed. So the heap must grow by a larger share of itself
# for each further freeze, and a program whose heap only comes and goes is soon frozen for the last time.
_GROWTH = 1 / 4, 1 / 2, 1


class Freezer:
    def __init__(self, settings: Settings) -> None:
        self.freezes = 0
        self._settings = settings
        self._blocks_when_due = 0.0
        # Another thread's fork waits for the freeze. A finalizer's, from within it, must not.
        self._lock = threading.RLock()
        self._is_freezing = False

    def wrap_fork(self, prepare: Callable[[], None] = lambda: None) -> None:
        """A handler from `os.register_at_fork` would not do.

        It would run inside other handlers' locks, and for `subprocess` too. And it would swallow the
        exception with which a signal's handler ends the program.
        """
        plain_fork = os.fork

        @functools.wraps(plain_fork)
        def fork() -> int:
            prepare()
            self._freeze_if_due()
            return plain_fork()

        os.fork = fork
        os.register_at_fork(after_in_child=self._start_child)

    def _start_child(self) -> None:
        self._lock, self._is_freezing = threading.RLock(), False
        if self.freezes:
            collector.tune()

    def _freeze_if_due(self) -> None:
        with self._lock:
            if not self._is_freezing:
                self._is_freezing = True
                try:
                    if not self.freezes or self._has_grown():
                        self._freeze()
                finally:
                    self._is_freezing = False

    def _has_grown(self) -> bool:
        if sys.getallocatedblocks() > self._blocks_when_due:
            gc.collect()
        return sys.getallocatedblocks() > self._blocks_when_due

    def _freeze(self) -> None:
        immortal = self._settings.mode == "immortal"
        if immortal and (refusal := heap.immortal_refusal()):
            immortal = False
            if not self.freezes:
                say(f"{refusal}: falling back to --mode frozen")
        frozen = take_steps(immortal=immortal, spare_resources=True)
        growth = _GROWTH[min(self.freezes, len(_GROWTH) - 1)]
        self._blocks_when_due = sys.getallocatedblocks() * (1 + growth)
        self.freezes += 1
        if self._settings.verbose:
            figures = (
                f"permanent_objects={frozen.permanent_objects} immortal_objects={frozen.immortal_objects}"
            )
            say(f"froze the heap pid={os.getpid()} mode={frozen.mode} {figures}")
