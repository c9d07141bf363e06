"""What a fork takes along besides memory, and what the child then has to put right."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from types import FrameType
from typing import Any

from coldfork import _tasks
from coldfork._native import carry


@dataclass(frozen=True)
class _Traits:
    """What a new kernel thread would otherwise take from the one that starts it."""

    name: bytes
    processors: set[int]
    policy: int
    priority: int
    niceness: int

    @staticmethod
    def of(thread: int) -> "_Traits":
        return _Traits(
            Path(f"/proc/self/task/{thread}/comm").read_bytes()[:-1],
            os.sched_getaffinity(thread),
            os.sched_getscheduler(thread),
            os.sched_getparam(thread).sched_priority,
            os.getpriority(os.PRIO_PROCESS, thread),
        )

    def give_to(self, thread: int) -> None:
        now = self.of(thread)
        if now.name != self.name:
            Path(f"/proc/self/task/{thread}/comm").write_bytes(self.name)
        if now.processors != self.processors:
            os.sched_setaffinity(thread, self.processors)
        if (now.policy, now.priority) != (self.policy, self.priority):
            os.sched_setscheduler(thread, self.policy, os.sched_param(self.priority))
        if now.niceness < self.niceness:
            os.setpriority(os.PRIO_PROCESS, thread, self.niceness)


class Cargo:
    """Make it just before the fork. With no `threads`, that is to be a plain one."""

    def __init__(self, threads: Iterable[int], descriptors: Iterable[int]) -> None:
        self._traits = {it: _Traits.of(it) for it in threads}
        self.carries = bool(self._traits)
        self.ids: set[int] = set()
        """Those of the threads in the child."""
        self.twins = carry.Twins([*descriptors])
        own = threading.current_thread()
        others = (it for it in threading.enumerate() if it is not own and it.native_id not in self._traits)
        self._left = [it for it in others if it.native_id and type(it).__name__ != "_DummyThread"]
        self._waits = [*filter(None, map(_wait_in, _tasks.frames_of(self._left)))]

    def revive(self) -> None:
        """The child's first step. The threads are still held afterwards."""
        if not self.carries:
            return
        new_ids = dict(zip(self._traits, carry.revive([*self._traits]), strict=True))
        self.ids.update(new_ids.values())
        for old, new in new_ids.items():
            self._traits[old].give_to(new)
        for thread in self._left:
            _forget(thread)
        new_ids[threading.current_thread().native_id or 0] = os.getpid()
        for thread in threading.enumerate():
            thread._native_id = new_ids.get(thread.native_id or 0, thread.native_id)  # type: ignore[attr-defined]

    def unpack(self) -> None:
        """Call once the child has its own files and sockets, since a poller may watch them."""
        self.twins.make()
        # A notice that went to a thread that was left behind would be lost to its successor.
        for waiters, waiter in self._waits:
            with contextlib.suppress(ValueError):
                waiters.remove(waiter)
        carry.watch(True)


def _wait_in(frame: FrameType | None) -> tuple[Any, object] | None:
    if frame and frame.f_code == threading.Condition.wait.__code__:
        return frame.f_locals["self"]._waiters, frame.f_locals.get("waiter")
    return None


def _forget(thread: Any) -> None:
    """As `threading` does with every thread after a plain fork."""
    module: Any = threading
    if sys.version_info >= (3, 13):
        (getattr(thread, "_os_thread_handle", None) or thread._handle)._set_done()
    else:
        module._shutdown_locks.discard(thread._tstate_lock)
        thread._reset_internal_locks(False)
    module._active.pop(thread.ident, None)
