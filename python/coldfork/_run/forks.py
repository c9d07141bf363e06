"""Freezing before a fork, and deciding when that is worth doing again."""

import functools
import gc
import os
import sys
import threading
from collections.abc import Callable

from coldfork import _unstarted
from coldfork._freeze import collector, ending, plain, roots, steps
from coldfork._native import heap
from coldfork._run.settings import Settings, say
from coldfork._run.unshared import Unshared

# A freeze takes time, and wastes the gaps that it seals. So the heap must grow by a larger share of itself
# for each further freeze, and a program whose heap only comes and goes is soon frozen for the last time.
_GROWTH = 1 / 4, 1 / 2, 1
# Immortal objects that were dropped are no copy of the data if the new objects are this many times as many.
_NEW_FOR_EACH_DROPPED = 16


class Freezer:
    def __init__(self, settings: Settings) -> None:
        self.unshared = Unshared()
        self.freezes = 0
        self._settings = settings
        self._blocks_when_frozen = 0
        self._blocks_when_due = 0.0
        # How many immortal objects would be in use if the program had dropped none.
        self._immortals = 0
        # Another thread's fork waits for the freeze. A finalizer's, from within it, must not.
        self._lock = threading.RLock()
        self._is_freezing = False

    def wrap_fork(self, prepare: Callable[[], None] = lambda: None) -> None:
        """A handler from `os.register_at_fork` would not do.

        It would run inside other handlers' locks, and for `subprocess` too. And it would swallow the
        exception with which a signal's handler ends the program.
        """
        plain_fork, plain_collect = os.fork, gc.collect

        @functools.wraps(plain_fork)
        def fork() -> int:
            prepare()
            self._freeze_if_due()
            return plain_fork()

        @functools.wraps(plain_collect)
        def collect(generation: int = 2) -> int:
            # The program may be waiting for the end of a cycle, so this search is never passed over.
            if self.freezes and generation == 2:
                heap.reveal_garbage()
            return plain_collect(generation)

        os.fork, gc.collect = fork, collect
        os.register_at_fork(after_in_child=self._start_child)

    def _start_child(self) -> None:
        self._lock, self._is_freezing = threading.RLock(), False
        # Dramatiq's time limits are kept by such a thread, which `--preload` makes before the fork.
        _unstarted.revive_threads()
        if self.freezes:
            collector.tune()
            self.unshared.watch_imports()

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
        steps.collect()
        made = self._immortalize() if immortal else None
        ending.prepare()
        heap.hide()
        steps.conclude()
        if not self.freezes:
            gc.callbacks.append(heap.GarbageSearch())
        growth = _GROWTH[min(self.freezes, len(_GROWTH) - 1)]
        self._blocks_when_due = sys.getallocatedblocks() * (1 + growth)
        self.freezes += 1
        if self._settings.verbose:
            mode = "frozen" if made is None else "immortal"
            say(f"froze the heap pid={os.getpid()} mode={mode} immortal_objects={made or 0}")

    def _immortalize(self) -> int | None:
        """A program that has dropped its frozen data will drop the new data too, so that stays mortal."""
        dropped = max(0, self._immortals - _immortals_in_use()) if self._immortals else 0
        if dropped and dropped * _NEW_FOR_EACH_DROPPED > sys.getallocatedblocks() - self._blocks_when_frozen:
            return None
        made = steps.immortalize(plain.throughout())
        self._immortals = _immortals_in_use() + dropped
        self._blocks_when_frozen = sys.getallocatedblocks()
        return made


def _immortals_in_use() -> int:
    return heap.immortals_in_use(roots.held()[0], roots.arrays(), roots.members)
