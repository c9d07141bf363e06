"""The work that requests have left for later, which each new worker would do again after a refork.

What was there when the worker started to serve is every worker's anyway, and is no backlog.
"""

import functools
import gc
import math
import sys
import threading
import time
import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from types import FrameType
from typing import Any

from coldfork._fork import callers, executors, policy, search, survey
from coldfork._fork.inventory import Act, Deed, Thread
from coldfork._fork.libraries import HARMLESS, LIBRARIES
from coldfork._native import carry
from coldfork._tasks import frames_of

_ITEMS = {name: items for it in LIBRARIES for name, items in it.backlogs.items()}
_OWN_QUEUES = {name: of for it in LIBRARIES for name, of in it.own_queues.items()}
_POOLED = [name for it in LIBRARIES for name in it.pooled]
_CHORES = tuple(name for it in LIBRARIES for name in it.chores)
_TASKS = "asyncio.tasks.Task", "asyncio.tasks._PyTask"
_TIMERS = "asyncio.events.TimerHandle", "uvloop.loop.TimerHandle"
_TIMEOUTS = "asyncio.timeouts.Timeout"
_GET = "asyncio.queues.Queue.get"
_EVENTS = "asyncio.locks.Event.wait", "asyncio.locks.Condition.wait"
# The seconds that it has in which to shrink.
_TIME_FOR_A_JOB = 5.0
# A look searches the whole heap and keeps the GIL. The jobs get so many times as long, or these seconds.
_PAUSE_PER_LOOK, _BETWEEN_LOOKS = 4, 0.05

# By id: each holder, what it held at the start, and how many jobs were unfinished.
_holders: dict[int, tuple[Any, str, list[Any], int]] = {}
# By id: each thread and task of the start, and where it rested, unless it was waiting for work.
_residents: dict[int, tuple[object, object]] = {}
# By name, how many tasks and timers of the start were under way. Each may have a successor.
_routines: Counter[str] = Counter()
# Pools, and the own queues of libraries. They may outlast their items and their owners.
_skipped: weakref.WeakSet[Any] = weakref.WeakSet()


def note_start(*, is_load: bool) -> None:
    """Call at the end of the load, and again once an app has started, before any request."""
    found = search.find([*_ITEMS, *_TASKS, *_TIMERS, _TIMEOUTS], thaw=is_load)
    known = [(it, name) for it, name, *_ in _holders.values()]
    known += ((it, name) for name in _ITEMS for it in found[name])
    for holder, name in known:
        _holders[id(holder)] = holder, name, [*_ITEMS[name](holder, False)], _unfinished(holder)
    for it, _, place in _threads():
        _residents.setdefault(id(it), (it, place))
    _routines.clear()
    _routines.update((*(name for _, name, is_idle in _tasks(found) if not is_idle), *_timers(found)))


def pending(restarted: Collection[int | None] = ()) -> list[Act]:
    """One for each piece. The threads of `restarted` jobs are a hook's, and are not carried."""
    found = search.find([*_ITEMS, *_TASKS, *_TIMERS, _TIMEOUTS, *_OWN_QUEUES], thaw=True)
    _skipped.update(queue_of(it) for name, queue_of in _OWN_QUEUES.items() for it in found[name])
    skipped, patient = {*map(id, _skipped)}, _patient_waits(found)
    holders = ((it, name) for name in _ITEMS for it in found[name] if id(it) not in skipped)
    acts = [act for it, name in holders for act in _waiting_in(it, name, id(it) in patient)]
    for it, name, place in _threads(restarted):
        # Where an executor's thread is says nothing of whose job it has.
        is_routine = place == _residents.get(id(it), (it, None))[1] and not name.startswith("concurrent.")
        if place and not is_routine and not name.startswith(_CHORES):
            acts.append(Act(Deed.PENDING, f"the thread {it.name}", holder=it))
    busy = [(f"the task {name}", name, it) for it, name, is_idle in _tasks(found) if not is_idle]
    busy += ((f"a timer for {name}", name, None) for name in _timers(found))
    late = {*(Counter(name for _, name, _ in busy if not name.startswith(_CHORES)) - _routines)}
    return [*acts, *(Act(Deed.PENDING, what, holder=it) for what, name, it in busy if name in late)]


def wait(
    idle: Callable[[float], object],
    patience: float,
    restarted: Collection[int | None] = (),
    may_wait: Callable[[], bool] = lambda: True,
) -> list[Act]:
    """Let it be worked off, for as long as it shrinks. Returns what is left."""
    end = deadline = time.monotonic() + patience
    fewest, looked = math.inf, time.monotonic()
    while (left := pending(restarted)) and time.monotonic() < deadline and may_wait():
        if len(left) < fewest:
            fewest, deadline = len(left), min(time.monotonic() + _TIME_FOR_A_JOB, end)
        idle(max(_BETWEEN_LOOKS, _PAUSE_PER_LOOK * (time.monotonic() - looked)))
        looked = time.monotonic()
    return left


def is_any_busy(tasks: Collection[Any]) -> bool:
    """Whether one of them has more to do than to wait for work."""
    timeouts = search.find([_TIMEOUTS], thaw=False) if tasks else {_TIMEOUTS: []}
    found = {_TASKS[0]: [*tasks], _TASKS[1]: [], **timeouts}
    return any(not (is_idle or name.startswith(_CHORES)) for _, name, is_idle in _tasks(found))


def app_threads() -> Iterator[Thread]:
    """The Python threads that the table of libraries does not excuse."""
    pythons = (it for it in survey.threads() if it.module)
    return (it for it in pythons if policy.judge(it, HARMLESS) is not policy.Verdict.SHARE)


def _waiting_in(holder: Any, name: str, is_awaited: bool) -> list[Act]:
    *_, first, unfinished = _holders.get(id(holder), (None, name, [], 0))
    pooled = (type(None), *filter(None, map(search.loaded_class, _POOLED)))
    items, old = [*_ITEMS[name](holder, True)], {*map(id, first)}
    if any(it is not None and issubclass(type(it), pooled) for it in items):
        _skipped.add(holder)
    count = sum(id(it) not in old and not issubclass(type(it), pooled) for it in items)
    # A consumer may have taken a job, or be gathering a batch.
    is_at_work = not items and _unfinished(holder) > unfinished and not is_awaited
    return [Act(Deed.PENDING, f"the jobs of a {type(holder).__name__}", holder=holder)] * (count + is_at_work)


def _unfinished(holder: object) -> int:
    fields = getattr(holder, "__dict__", {})
    return int(fields.get("unfinished_tasks") or fields.get("_unfinished_tasks") or 0)


def _patient_waits(found: dict[str, list[Any]]) -> set[int]:
    """The ids of the queues at which a consumer waits for the next job, however long that takes."""
    gets = [
        it
        for it in map(executors.call_of_get, frames_of(threading.enumerate()))
        if it and it.f_locals["timeout"] is None
    ]
    gets += (
        frames[-1] for _, frames, is_timed in _waits(found) if not is_timed and _name(frames[-1]) == _GET
    )
    return {id(it.f_locals["self"]) for it in gets}


def _threads(but: Collection[int | None] = ()) -> Iterator[tuple[Any, str, object]]:
    """Each with its module's name, and where it is, unless it waits for work. A native one always does."""
    threads = [it for it in app_threads() if it.holder and it.job not in but]
    for it, top in zip(threads, frames_of(it.holder for it in threads), strict=True):
        rest = carry.rest_of(it.key.number)
        is_idle = rest and not rest[1] or executors.call_of_get(top)
        own = top and next(callers.beyond_standard(top), top)
        place = own and own.f_code.co_filename, own and own.f_lineno
        yield it.holder, f"{it.module}.", None if is_idle else place


def _tasks(found: dict[str, list[Any]]) -> Iterator[tuple[Any, str, bool]]:
    """Each with its name, and whether it waits for work. A wait with a timeout may end in work of its own."""
    for task, frames, is_timed in _waits(found):
        yield task, _name(frames[0]), _name(frames[-1]) in (_GET, *(() if is_timed else _EVENTS))


def _waits(found: dict[str, list[Any]]) -> Iterator[tuple[Any, list[FrameType], bool]]:
    """Each task, its frames from the outermost, and whether its wait has a timeout."""
    timed = {id(it._task) for it in found[_TIMEOUTS] if it._timeout_handler}
    for task in (it for name in _TASKS for it in found[name] if not (it.done() or it.get_loop().is_closed())):
        frames, coroutine = [], task.get_coro()
        while frame := getattr(coroutine, "cr_frame", None):
            frames.append(frame)
            coroutine = coroutine.cr_await
        # Before 3.12, `wait_for` waits for a task of its own.
        is_awaited_in_time = any(
            type(it) is functools.partial for it, _ in task._callbacks or () if sys.version_info < (3, 12)
        )
        yield task, frames or [sys._getframe()], id(task) in timed or is_awaited_in_time


def _name(frame: FrameType) -> str:
    return f"{callers.module_of(frame)}.{getattr(frame.f_code, 'co_qualname', frame.f_code.co_name)}"


def _timers(found: dict[str, list[Any]]) -> Iterator[str]:
    """Their callbacks. Those of asyncio's own belong to a task."""
    for timer in (it for name in _TIMERS for it in found[name] if not it.cancelled()):
        # asyncio's keeps its callback once it has run, and uvloop's shows it only to the collector.
        held = (
            [timer._callback] * timer._scheduled if hasattr(timer, "_callback") else gc.get_referents(timer)
        )
        for callback in (getattr(it, "func", it) for it in held if callable(it) and not isinstance(it, type)):
            name = (
                f"{getattr(callback, '__module__', None)}.{getattr(callback, '__qualname__', 'a callable')}"
            )
            if not name.startswith("asyncio."):
                yield name
