"""Putting the table of libraries to work on this process."""

import contextlib
import dataclasses
import gc
import itertools
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

from coldfork import _native, _tasks
from coldfork._errors import describe
from coldfork._fork import generators, policy, search
from coldfork._fork.carrier import Carrier
from coldfork._fork.executors import Restart
from coldfork._fork.inventory import Act, Child, Deed, Item, Key, Thread
from coldfork._fork.libraries import HARMLESS, LIBRARIES, Library
from coldfork._fork.policy import Harmless, Verdict
from coldfork._fork.survey import Survey, threads

T = TypeVar("T")

# The seconds that a thread has to come to rest in.
_TIME_TO_REST = 1.0

_COMPRESSORS = [name for it in LIBRARIES for name in it.compressors]
_ADAPTED = [
    name for it in LIBRARIES for name in (*it.instances_hold, *it.stops, *it.closes, *it.closes_on_loop)
]
_RENEWED = [*generators.CLASSES, *(name for it in LIBRARIES for name in it.renews)]


class Adapters:
    """In the midst of a load an object may be half made, so none is looked at until `end_load`."""

    def __init__(self, carrier: Carrier) -> None:
        self._carrier = carrier
        self._instances: dict[str, list[Any]] = {}
        self._restarts: dict[int, Restart] = {}
        self._failures: list[Act] = []
        # What libraries share on purpose is shared only if the whole load is.
        self._is_over = False

    def harmless(self) -> Harmless:
        keys: set[Key] = set()
        for library in LIBRARIES:
            if library.holds:
                self._attempt(library, _gather, keys, library.holds)
            for holds, it in self._each(library.instances_hold):
                self._attempt(library, _gather, keys, holds, it)
        paths = HARMLESS.paths if self._is_over else ()
        return dataclasses.replace(HARMLESS, keys=keys, paths=paths, doubt=self._carrier.doubt)

    def obstacles(self, survey: Survey, acts: Iterable[Act]) -> Iterator[Item]:
        """All with which the process must not be forked. Each is looked for only when it is asked for."""
        yield from _in_the_way(itertools.chain(acts, survey.items()), survey, self.harmless())
        yield from compressed_files(self._instances)
        yield from self._failures

    def give_up(
        self,
        survey: Survey,
        acts: Callable[[], list[Act]],
        *,
        patience: float = 0,
        mend: Callable[[list[Item]], set[Key]] | None = None,
    ) -> list[Item]:
        """Stop and close what is idle, and return the obstacles that are left and that are not mended.

        Threads have some `patience` in which to end, or to finish with what they hold. If nothing is left,
        those that a fork is to carry are held.
        """

        def left() -> list[Item]:
            return [it for it in self.obstacles(survey, [*acts(), *doubts]) if it.key not in mended]

        mended: set[Key] = set()
        doubts = self.end_load()
        deadline = time.monotonic() + patience
        self._await_threads(survey, deadline)
        if mend and not self._hold():
            found = left()
            if not any(isinstance(it, Act) for it in found):
                mended = mend([*found, *self._carrier.crew(self.harmless()).carried])
        if found := self._left_at_rest(left):
            self.collect()
            found = left() + [it for it in found if isinstance(it, Thread) and it.key.number in _tasks.ids()]
        while found and _native.carry.held() and time.monotonic() < deadline:
            self._carrier.release()
            time.sleep(0.01)
            found = self._left_at_rest(left)
        self._carrier.release() if found else self._carrier.release_bystanders(self.harmless())
        return found

    def end_load(self) -> list[Act]:
        """Stop the idle threads that are not to be carried. Returns the generators that are in doubt."""
        self._is_over = True
        self.search()
        doubts = generators.sort_out(self._instances)
        for library in (it for it in LIBRARIES if not (it.is_carried and self._carrier.is_on)):
            if library.stop:
                self._attempt(library, library.stop)
            for stop, it in self._each(library.stops):
                if restart := self._attempt(library, stop, it):
                    self._restarts[id(it)] = restart
        return doubts

    def _await_threads(self, survey: Survey, deadline: float) -> None:
        new = filter(survey.is_new, threads())
        ids = {it.key.number for it in _in_the_way(new, survey, self.harmless())}
        while ids & _tasks.ids() and time.monotonic() < deadline:
            time.sleep(0.002)

    def _hold(self) -> list[Thread]:
        return self._carrier.hold(self.harmless(), _TIME_TO_REST)

    def _left_at_rest(self, left: Callable[[], list[Item]]) -> list[Item]:
        """It closes nothing while something else is in the way: a thread may count on the session."""
        found = [*self._hold(), *left()]
        if any(isinstance(it, Thread | Child | Act) for it in found):
            return found
        self.close_idle_connections()
        return left()

    def collect(self) -> None:
        """The collector may have been off, and a cycle may hold what the app has dropped."""
        self._instances = {}
        gc.collect()
        self.search()

    def search(self) -> None:
        self._instances = search.find([*_ADAPTED, *_COMPRESSORS, *_RENEWED], thaw=True)

    def find_renewals(self) -> list[Act]:
        """For a fork in the midst of the load. Returns the generators that are in doubt."""
        self._instances = search.find(_RENEWED, thaw=True)
        return generators.sort_out(self._instances)

    def close_idle_connections(self) -> None:
        for library in LIBRARIES:
            for close, it in self._each(library.closes):
                self._attempt(library, close, it)

    async def close_idle_connections_of_loop(self) -> None:
        import asyncio

        for library in LIBRARIES:
            for close, it in self._each(library.closes_on_loop):
                try:
                    await close(it)
                except Exception as error:
                    self._note_failure(library, error)
        # A transport that has been closed lets go of its socket at the loop's next turn.
        await asyncio.sleep(0.001)

    def close_new_connections(self, survey: Survey) -> None:
        """Call before each fork: a hook or a thread of the master's may have used a pool since the last."""
        if any(policy.judge(it, HARMLESS) is Verdict.CLOSE for it in survey.descriptors()):
            for name, new in search.find(_ADAPTED, thaw=False).items():
                self._instances[name] = [
                    *{id(it): it for it in (*self._instances.get(name, ()), *new)}.values()
                ]
            self.close_idle_connections()

    def renew(self) -> None:
        """Call in a new worker."""
        for library in LIBRARIES:
            for renew, it in self._each(library.renews):
                renew(it)

    def has_stopped_any(self) -> bool:
        return bool(self._restarts)

    def restart(self) -> None:
        """Call in a new worker, to start again what has been stopped."""
        restarts, self._restarts = self._restarts, {}
        for restart in restarts.values():
            restart()

    def _each(self, row: Mapping[str, T]) -> Iterator[tuple[T, Any]]:
        return ((function, it) for name, function in row.items() for it in self._instances.get(name, ()))

    def _attempt(self, library: Library, step: Callable[..., T], *arguments: object) -> T | None:
        """A library may differ from the versions that we know, and is then in doubt."""
        try:
            return step(*arguments)
        except Exception as error:
            self._note_failure(library, error)
            return None

    def _note_failure(self, library: Library, error: Exception) -> None:
        if (failure := Act(Deed.UNREPAIRED, library.name)) not in self._failures:
            self._failures.append(failure)
            _native.log_error(f"cannot ready {library.name} for a fork\n{describe(error)}")


def _in_the_way(items: Iterable[Item], survey: Survey, harmless: Harmless) -> Iterator[Item]:
    for item in items:
        if not isinstance(item, Thread):
            yield from policy.obstacles([item], harmless)
        # A thread that its library stops for a fork is gone after this, and need not be carried.
        elif policy.judge(item, harmless) is not Verdict.SHARE:
            if (item.module or not survey.stops_at_fork(item)) and (doubt := harmless.doubt(item)):
                yield dataclasses.replace(item, doubt=doubt)


def _gather(keys: set[Key], holds: Callable[..., Iterable[Key]], *arguments: object) -> None:
    keys.update(holds(*arguments))


def compressed_files(instances: dict[str, list[Any]] | None = None) -> Iterator[Act]:
    """Those that are being written."""
    instances = search.find(_COMPRESSORS, thaw=True) if instances is None else instances
    for file in (it for name in _COMPRESSORS for it in instances.get(name, ())):
        # One that is closed, or that is written to memory, has no descriptor.
        with contextlib.suppress(AttributeError, OSError, ValueError):
            if file.writable():
                yield Act(Deed.COMPRESSED, os.readlink(f"/proc/self/fd/{file.fileno()}"))
