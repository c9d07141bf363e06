"""The order of things, in the master and in a new worker."""

import contextlib
import gc
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from coldfork._freeze import buffered
from coldfork._host.inheritance import (
    buffers,
    compressed,
    descriptors,
    executors,
    native_threads,
    open_files,
    openmp,
    ownership,
    pollers,
    pools,
    ports,
    postgres,
    randomness,
    report,
    scratch_files,
    search,
    sockets,
    threads,
)
from coldfork._host.inheritance.sockets import Socket, Use

_CLASSES = (
    *compressed.CLASSES,
    *executors.STOPPERS,
    *pools.CLOSERS,
    *pools.BORROWERS,
    ownership.TEMPORARY_FILES,
    randomness.NUMPY_GENERATORS,
    sockets.CHILDREN,
)


@dataclass
class _Master:
    """What a master has learnt, for the workers that it forks."""

    objects: dict[str, list[Any]] = field(default_factory=dict)
    restarts: dict[int, executors.Restart] = field(default_factory=dict)
    threads: list[str] = field(default_factory=list)
    compressed_files: list[str] = field(default_factory=list)
    native_threads: dict[int, str] = field(default_factory=dict)
    owners: dict[int, str] = field(default_factory=dict)
    renewals: dict[int, Callable[[], None]] = field(default_factory=dict)
    # The threads' names and the listeners' descriptions that no worker is meant to have.
    kept: list[str] = field(default_factory=list)
    has_one_worker: bool = False
    has_forked: bool = False
    is_forking: bool = False
    # The descriptors that its other Python threads were blocked on at the fork, if it has any such thread.
    awaited: set[int] | None = None

    @property
    def gives_connections(self) -> bool:
        """Whether the worker being forked is the only one that would ever use them."""
        return self.has_one_worker and not self.has_forked and not self.threads


@dataclass
class _Worker:
    """What a new worker has found, to report once its hooks have had their chance to mend it."""

    lost: list[tuple[Socket, int | None]] = field(default_factory=list)
    connected_again: list[Socket] = field(default_factory=list)
    shared_files: list[tuple[str, OSError]] = field(default_factory=list)
    copied_files: int = 0
    failure: Exception | None = None


_master = _Master()
_worker = _Worker()


def before_load(has_one_worker: bool) -> None:
    _master.has_one_worker = has_one_worker
    # Handlers run in the order of registration, and the app's must not find the master's descriptors.
    os.register_at_fork(after_in_child=_separate)
    sockets.note_servers_own()
    ownership.watch_load()
    ports.watch_load()
    randomness.watch()


@contextlib.contextmanager
def meant_for_master() -> Iterator[None]:
    """The threads and listeners that are started within get no warning."""
    before = {*threads.of_python(), *_listeners()}
    yield
    _master.kept += {*threads.of_python(), *_listeners()} - before


def after_import() -> None:
    for description in _listeners():
        if description not in _master.kept:
            report.listener(description)


def _listeners() -> list[str]:
    return [it.description for it in sockets.survey() if it.use is Use.LISTENER]


def release(*, thaw: bool = True) -> None:
    """All that a master does before it forks, where it cannot decline to."""
    executors.start_clock()
    give_up(thaw=thaw)
    claim()


def give_up(*, thaw: bool = True) -> list[str]:
    """Give up what a fork cannot carry over, and describe the threads, connections and files that are left.

    Without `thaw`, it looks only at what it has found before and at what is new since the freeze.
    """
    known_threads = {thread.native_id or 0 for thread in threads.others()}
    objects = _master.objects = _merge(search.find(_CLASSES, thaw=thaw), {} if thaw else _master.objects)
    pools.close_django()
    for name, stop in executors.STOPPERS.items():
        for it in objects[name]:
            if restart := _attempt(stop, it):
                _master.restarts[id(it)] = restart

    _master.threads = threads.of_python()
    if not _master.threads:
        _attempt(pools.take_back, objects)
    for name, close in pools.CLOSERS.items():
        for it in objects[name]:
            _attempt(close, it)
    _master.native_threads = native_threads.lasting(known_threads, unnamed=not _attempt(openmp.release))
    _master.threads += sorted({*_master.native_threads.values()})

    _master.compressed_files = compressed.being_written(objects)
    sockets.note_children(objects[sockets.CHILDREN])
    ports.offer([it for it in sockets.survey() if it.use is Use.LISTENER])
    if thaw and _connections():
        gc.collect()
    if (connections := _connections()) and not _master.has_forked:
        _master.owners = search.owners({it.descriptor for it in connections})
        if not _master.threads:
            _plan_renewals(thaw)
    connections = [it for it in connections if it.descriptor not in _master.renewals]
    return [
        *(f"the thread {name}" for name in _master.threads),
        *(it.with_owner(_master.owners) for it in connections),
        *(f"the compressed file {path!a}" for path in _master.compressed_files),
    ]


def native_threads_left() -> list[int]:
    return [*_master.native_threads]


def claim() -> None:
    """Call after `give_up`, and take over the finalizers of what it has found."""
    ownership.claim(_master.objects[ownership.TEMPORARY_FILES])


def _plan_renewals(thaw: bool) -> None:
    for connections in search.find(postgres.CONNECTIONS, thaw=thaw).values():
        for it in connections:
            if renew := _attempt(postgres.plan_renewal, it):
                _master.renewals[it.fileno()] = renew


def release_after_failure() -> None:
    ownership.claim(search.find([ownership.TEMPORARY_FILES], thaw=True)[ownership.TEMPORARY_FILES])


def _merge(new: dict[str, list[Any]], old: dict[str, list[Any]]) -> dict[str, list[Any]]:
    return {name: list({id(it): it for it in (*old.get(name, ()), *new[name])}.values()) for name in new}


def _attempt(step: Callable[..., Any], *arguments: object) -> Any:
    """A library may differ from the versions that we know. What it then leaves is found and reported."""
    with contextlib.suppress(Exception):
        return step(*arguments)
    return None


def _connections() -> list[Socket]:
    return [it for it in sockets.survey() if it.use is Use.REPLIES]


def before_fork() -> None:
    _master.is_forking = True
    _master.awaited = buffered.awaited_descriptors() if len(sys._current_frames()) > 1 else None


def after_fork_in_master() -> None:
    if _master.gives_connections:
        # Or the peer would not see the connection end with its worker.
        for it in _connections():
            sockets.disconnect(it.descriptor)
    _master.is_forking, _master.has_forked = False, True


def _separate() -> None:
    """Runs in every child, before any handler of the app's. Python would only print an error here."""
    global _worker
    if not _master.is_forking:
        return
    _master.is_forking, _worker = False, _Worker()
    try:
        _worker.shared_files = open_files.reopen()
        _worker.copied_files = scratch_files.copy_all()
        if _master.awaited is not None:
            buffers.renew(_master.awaited)
        for it in sockets.survey():
            if it.use is Use.UNCONNECTED:
                sockets.renew(it.descriptor, connects=False)
                continue
            if it.use is Use.UNUSED and sockets.renew(it.descriptor, connects=True):
                _worker.connected_again.append(it)
                continue
            if not (it.use is Use.REPLIES and _master.gives_connections):
                sockets.disconnect(it.descriptor)
            if it.use in (Use.UNUSED, Use.REPLIES) and it.descriptor not in _master.renewals:
                _worker.lost.append((it, descriptors.inode(it.descriptor)))
        pollers.renew()
    except Exception as error:
        _worker.failure = error


def after_fork_in_worker() -> None:
    if _worker.failure:
        raise _worker.failure
    ownership.disown()
    if _master.threads:
        _attempt(pools.take_back, _master.objects)
    randomness.reseed(_master.objects[randomness.NUMPY_GENERATORS])
    for descriptor, renew in () if _master.gives_connections else _master.renewals.items():
        try:
            renew()
        except Exception as error:
            report.lost_session(_master.owners.get(descriptor), error)
    for restart in _master.restarts.values():
        restart()


def worker_is_ready() -> None:
    """A master's first worker reports what it still lacks. So what restarts itself gets no warning."""
    global _master
    if not _master.has_forked:
        for it in _worker.connected_again:
            report.connected_again(it.description)
        for owner in dict.fromkeys(map(_master.owners.get, _master.renewals)):
            report.renewed_session(owner)
        lost = {it.description + str(_master.owners.get(it.descriptor)): it for it in _still_lost()}
        for it in lost.values():
            report.disconnected(
                it.description, _master.owners.get(it.descriptor), is_kept=_master.gives_connections
            )
        if _worker.copied_files:
            report.copied_files()
        for path in _master.compressed_files:
            report.compressed_file(path)
        for path, error in _worker.shared_files:
            report.shared_file(path, error)
        if missing := threads.not_restarted([it for it in _master.threads if it not in _master.kept]):
            report.missing_threads(missing)
    # This process may be forked in its turn.
    _master = _Master()


def _still_lost() -> list[Socket]:
    """Those that no hook has closed, or replaced in the global that held them."""

    def is_held(descriptor: int) -> bool:
        owner = _master.owners.get(descriptor)
        return owner is None or bool(search.owners({descriptor}, within=owner))

    return [
        it
        for it, inode in _worker.lost
        if descriptors.inode(it.descriptor) == inode and is_held(it.descriptor)
    ]
