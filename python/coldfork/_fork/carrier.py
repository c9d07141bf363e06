"""Which threads a fork carries, and holding them meanwhile.

| A thread | In the master | In a worker |
|---|---|---|
| That is *carried* | It is held | It goes on |
| That a hook or a fork handler *restarts* | It is held | It is left behind |
| That the table of libraries can do without, or that is older than the load | It runs | The same |

A fork that would carry none is a plain one.
"""

import dataclasses
import os
import sys
import threading
import weakref
from collections.abc import Iterable
from typing import NamedTuple

from coldfork import _native, _tasks
from coldfork._fork import executors, policy, runtimes, survey, targets
from coldfork._fork.cargo import Cargo
from coldfork._fork.handlers import Handlers
from coldfork._fork.inventory import Key, Thread
from coldfork._fork.libraries import LIBRARIES
from coldfork._fork.policy import Harmless, Verdict
from coldfork._native import carry

# The seconds for which a fork waits for a thread that runs in the master.
_PATIENCE = 5


class Crew(NamedTuple):
    carried: list[Thread]
    restarted: list[Thread]

    def ids(self) -> set[int]:
        return {it.key.number for it in (*self.carried, *self.restarted)}


class Carrier:
    def __init__(self, of_load: survey.Survey) -> None:
        """Call before the load."""
        self.handlers = Handlers()
        self.is_wanted = True
        self.restarted: set[int | None] = set()
        """The `job` of such threads."""
        self.talkers: weakref.WeakSet[threading.Thread] = weakref.WeakSet()
        """Those that have talked to something outside."""
        self.latecomers: weakref.WeakSet[threading.Thread] = weakref.WeakSet()
        """Those that a load or a startup has started after such a talk."""
        self._is_settled = False
        self._inherited: weakref.WeakSet[threading.Thread] | None = None
        self._survey = of_load
        self._refusal = carry.refusal()

    @property
    def is_on(self) -> bool:
        return self.is_wanted and not self._refusal

    def doubt(self, thread: Thread) -> str | None:
        """Why it must not be carried, if so."""
        if not self.is_on:
            return self._refusal or "the load is vouched for"
        if self._is_settled:
            return None
        if thread.module is None or (own := thread.holder) is None:
            return next((it.reason for it in LIBRARIES if it.binds_threads and it.binds_threads()), None)
        if thread.job in self.restarted or thread.key in idle_servants():
            return None
        # One that has gone back to its queue has talked only for the sake of a job.
        if (
            own in self.latecomers
            or own in self.talkers
            and not executors.call_of_get(*_tasks.frames_of([own]))
        ):
            return "it may be an elected leader's"
        if runtimes.has_shared_locks():
            return "it may use a queue or a lock of multiprocessing, which workers would share"
        # A load that asks for the pid has a fork point, but nothing sees a request do so.
        is_late = self._inherited is not None and own not in self._inherited
        if is_late and targets.is_owner_keeping(own, os.getpid()):
            return "its owner keeps the process id, and so may start another"
        package = thread.module.partition(".")[0]
        if any(it.partition(".")[0] == package for it in self.handlers.modules):
            return f"a fork handler of {package} may start another"
        return None

    def crew(self, harmless: Harmless) -> Crew:
        threads = [*survey.threads()] if self.is_on else []
        own = [
            it for it in threads if self._survey.is_new(it) and policy.judge(it, harmless) is Verdict.CARRY
        ]
        restarted = [it for it in own if it.job in self.restarted]
        carried = [it for it in own if it not in restarted]
        # No handler of C's is run that would let a library do without its own.
        others = [it for it in threads if it.module is None and it not in carried] if carried else []
        return Crew([*carried, *others], restarted)

    def hold(self, harmless: Harmless, patience: float) -> list[Thread]:
        """Hold every thread, if any has to be. Returns those that are in the way of a fork."""
        if not self.crew(harmless).ids():
            return []
        if not (self._is_settled or carry.held()):
            # Some make their library seed its generator again at the next use, as Rust's `rand` does.
            _native.run_native_fork_handlers()
        restless = carry.hold(patience)
        crew = self.crew(harmless)
        if not crew.carried:
            return []
        found = [(it, "it does not come to rest") for it in survey.threads() if it.key.number in restless]
        owners = set() if found or self._is_settled else carry.lock_owners()
        found += ((it, "it holds a lock that knows its id") for it in crew.carried if it.key.number in owners)
        found += ((it, "it waits in a queue that would not forget it") for it in _parked(crew.restarted))
        return [dataclasses.replace(it, doubt=doubt) for it, doubt in found]

    def hold_all(self) -> None:
        """For the moment of a fork, which fails if one will not come to rest."""
        carry.hold(_PATIENCE)

    def release(self) -> None:
        carry.release(carry.held())

    def release_bystanders(self, harmless: Harmless) -> None:
        """Let those run that are no business of the workers'."""
        if held := carry.held():
            carry.release([*{*held} - self.crew(harmless).ids()])
            carry.watch(True)

    def pack(self, harmless: Harmless, *, takes_all: bool = False) -> Cargo:
        """Call just before a fork. A spare `takes_all`, as it is to be a master in turn."""
        if carried := self.crew(harmless).carried:
            self.hold_all()
            carried = [*survey.threads()] if takes_all else self.crew(harmless).carried
        inner = (it for it in self._survey.descriptors() if policy.judge(it, harmless) is Verdict.TWIN)
        return Cargo((it.key.number for it in carried), (it.number for it in inner))

    def settle(self) -> None:
        """Call in a process that has been judged, and is a master. No doubt comes up there."""
        self._is_settled = True
        self.talkers.clear()
        self.latecomers.clear()

    def begin_again(self) -> None:
        """Call in a new worker that may be judged in turn."""
        self.is_wanted, self._is_settled = True, False
        self._inherited = weakref.WeakSet(threading.enumerate())

    def note_restarted(self, threads: Iterable[Thread]) -> None:
        servants = idle_servants()
        self.restarted.update(it.job for it in threads if it.module and it.key not in servants)


def idle_servants() -> set[Key]:
    """The threads that do only what they are given, and have been given nothing."""
    return {key for it in LIBRARIES if it.idle_servants for key in it.idle_servants()}


def _parked(threads: list[Thread]) -> Iterable[Thread]:
    """From 3.13 a `SimpleQueue` hands its next item to a waiter, and only a plain fork clears those."""
    frames = _tasks.frames_of(it.holder for it in threads)
    for it, frame in zip(threads, frames, strict=True) if sys.version_info >= (3, 13) else ():
        rest = carry.rest_of(it.key.number)
        if rest and rest[2] and frame and frame.f_globals is not vars(threading):
            yield it
