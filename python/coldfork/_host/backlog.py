"""The work that requests have left for later, which each new worker would do again after a refork.

What was there when the worker started to serve is every worker's anyway, and is no backlog.
"""

import gc
import threading
import weakref
from collections.abc import Collection, Iterator
from typing import Any

from coldfork._fork import executors, policy, search, survey
from coldfork._fork.inventory import Act, Deed
from coldfork._fork.libraries import HARMLESS, LIBRARIES
from coldfork._native import carry

_ITEMS = {name: items for it in LIBRARIES for name, items in it.backlogs.items()}
_OWN_QUEUES = {name: of for it in LIBRARIES for name, of in it.own_queues.items()}
_POOLED = [name for it in LIBRARIES for name in it.pooled]
_CHORES = tuple(name for it in LIBRARIES for name in it.chores)
_TASKS = "asyncio.tasks.Task", "asyncio.tasks._PyTask"
_TIMERS = "asyncio.events.TimerHandle", "uvloop.loop.TimerHandle"
_IDLE_WAITS = "asyncio.queues.Queue.get", "asyncio.locks.Event.wait", "asyncio.locks.Condition.wait"

# By id: each holder, what it held at the start, and how many jobs were unfinished.
_holders: dict[int, tuple[Any, str, list[Any], int]] = {}
# By id: each thread and task of the start, and whether it was waiting for work.
_residents: dict[int, tuple[object, bool]] = {}
# The names of the start's tasks and timers, which may have successors.
_routines: set[str] = set()
# Pools, and the own queues of libraries. They may outlast their items and their owners.
_skipped: weakref.WeakSet[Any] = weakref.WeakSet()


def note_start(*, is_load: bool) -> None:
    """Call at the end of the load, and again once a first master's worker has started."""
    found = search.find([*_ITEMS, *_TASKS, *_TIMERS], thaw=is_load)
    known = [(it, name) for it, name, *_ in _holders.values()]
    known += ((it, name) for name in _ITEMS for it in found[name])
    for holder, name in known:
        _holders[id(holder)] = holder, name, [*_ITEMS[name](holder, False)], _unfinished(holder)
    for it, name, is_idle in (*_threads(), *_tasks(found)):
        _residents[id(it)] = it, is_idle
        _routines.update([] if is_idle or isinstance(it, threading.Thread) else [name])
    _routines.update(_timers(found))


def pending(restarted: set[int | None]) -> list[Act]:
    """One for each piece. The threads of `restarted` work are a hook's, and are not carried."""
    found = search.find([*_ITEMS, *_TASKS, *_TIMERS, *_OWN_QUEUES], thaw=True)
    _skipped.update(queue_of(it) for name, queue_of in _OWN_QUEUES.items() for it in found[name])
    skipped = {*map(id, _skipped)}
    holders = ((it, name) for name in _ITEMS for it in found[name] if id(it) not in skipped)
    acts = [act for it, name in holders for act in _waiting_in(it, name)]
    for it, name, is_idle in (*_threads(restarted), *_tasks(found)):
        _, was_idle = _residents.get(id(it), (None, name not in _routines))
        if was_idle and not is_idle and not name.startswith(_CHORES):
            what = f"the thread {it.name}" if isinstance(it, threading.Thread) else f"the task {name}"
            acts.append(Act(Deed.PENDING, what, holder=it))
    late = (it for it in _timers(found) if it not in _routines and not it.startswith(_CHORES))
    return [*acts, *(Act(Deed.PENDING, f"a timer for {it}") for it in late)]


def _waiting_in(holder: Any, name: str) -> list[Act]:
    *_, first, unfinished = _holders.get(id(holder), (None, name, [], 0))
    pooled = (type(None), *filter(None, map(search.loaded_class, _POOLED)))
    items, old = [*_ITEMS[name](holder, True)], {*map(id, first)}
    if any(it is not None and issubclass(type(it), pooled) for it in items):
        _skipped.add(holder)
    count = sum(id(it) not in old and not issubclass(type(it), pooled) for it in items)
    # A consumer may have taken a job, or be gathering a batch.
    is_at_work = not items and _unfinished(holder) > unfinished and not _is_awaited(holder)
    return [Act(Deed.PENDING, f"the jobs of a {type(holder).__name__}", holder=holder)] * (count + is_at_work)


def _unfinished(holder: object) -> int:
    fields = getattr(holder, "__dict__", {})
    return int(fields.get("unfinished_tasks") or fields.get("_unfinished_tasks") or 0)


def _is_awaited(jobs: Any) -> bool:
    """Whether a consumer waits for the next, however long that takes."""
    gets = filter(None, map(executors.call_of_get, threading.enumerate()))
    is_by_thread = any(it.f_locals["self"] is jobs and it.f_locals["timeout"] is None for it in gets)
    return is_by_thread or bool(getattr(jobs, "_getters", None))


def _threads(but: Collection[int | None] = ()) -> Iterator[tuple[Any, str, bool]]:
    """Each with the name of its module, and whether it waits for work. A native one is always given it."""
    objects = {it.native_id: it for it in threading.enumerate()}
    for it in survey.threads():
        thread = objects.get(it.key.number)
        if (
            thread
            and it.module
            and it.work not in but
            and policy.judge(it, HARMLESS) is not policy.Verdict.SHARE
        ):
            rest = carry.rest_of(it.key.number)
            is_idle = rest and not rest[1] or executors.call_of_get(thread)
            yield thread, f"{it.module}.", bool(is_idle)


def _tasks(found: dict[str, list[Any]]) -> Iterator[tuple[Any, str, bool]]:
    for task in (it for name in _TASKS for it in found[name]):
        if not (task.done() or task.get_loop().is_closed()):
            calls = [*_calls(task.get_coro())]
            yield task, calls[0] if calls else task.get_name(), any(it in _IDLE_WAITS for it in calls[-1:])


def _calls(coroutine: Any) -> Iterator[str]:
    while frame := getattr(coroutine, "cr_frame", None):
        yield f"{frame.f_globals.get('__name__')}.{coroutine.__qualname__}"
        coroutine = coroutine.cr_await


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
