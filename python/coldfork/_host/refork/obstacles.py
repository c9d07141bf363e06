"""Telling what rules out a promotion from what each new worker would get afresh."""

import contextlib
import os
import select
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from coldfork import _freeze, _tasks
from coldfork._host.inheritance import descriptors, executors, ownership, search, sockets, threads

# The seconds that a request's own threads have to finish.
_PATIENCE = 2.0

# What the worker had before any hook ran. Fork handlers made it, and will make it again.
_renewed_threads: list[threading.Thread] = []
_renewed_descriptors: set[tuple[int, str]] = set()


def note_renewed() -> None:
    global _renewed_threads, _renewed_descriptors
    _renewed_threads, _renewed_descriptors = threads.others(), set(_named_descriptors())


def note_replaced(descriptor: int) -> None:
    """Each new worker opens one of its own in the place of this."""
    _renewed_descriptors.update(it for it in _named_descriptors() if it[0] == descriptor)


def instances(name: str) -> list[Any]:
    kind = search.loaded_class(name)
    return _freeze.instances(kind) if kind else []


def await_threads(native: list[int]) -> None:
    """Give the app's threads a moment to end, and the `native` ones, which cannot be joined."""
    names = threads.of_python()
    own = (it.native_id for it in threads.others() if it.name in names and it not in _renewed_threads)
    awaited = {*own, *native}
    deadline = time.monotonic() + _PATIENCE
    while awaited & _tasks.ids() and time.monotonic() < deadline:
        time.sleep(0.005)


def non_daemon_threads() -> list[str]:
    """Those that do not end in a moment. Any exit waits for them before `--worker-exit`."""
    running = [it for it in threads.awaited_at_exit() if it not in _renewed_threads]
    deadline = time.monotonic() + _PATIENCE
    for thread in running:
        thread.join(max(deadline - time.monotonic(), 0))
    lasting = (it.name for it in running if it.is_alive())
    return [f"the thread {name}, which has to be a daemon for a hook to end it" for name in lasting]


def among(left: list[str]) -> list[str]:
    """`left` is what would stay in a master. Returns what of it, and beside it, a new worker would miss."""
    own = {it.name for it in threads.others() if it not in _renewed_threads}
    harmless = {f"the thread {it.name}" for it in _renewed_threads if it.name not in own}
    return list(dict.fromkeys(it for it in (*left, *connections().values()) if it not in harmless))


def connections() -> dict[int | None, str]:
    """Those that the app has opened in this worker, by inode."""
    own = _own_connections()
    owners = search.owners({it.descriptor for it in own}) if own else {}
    return {descriptors.inode(it.descriptor): it.with_owner(owners) for it in own}


def connection_inodes() -> set[int | None]:
    """The keys of `connections`, without its search of the heap."""
    return {descriptors.inode(it.descriptor) for it in _own_connections()}


def _own_connections() -> list[sockets.Socket]:
    renewed = _still_renewed()
    return [it for it in sockets.survey() if it.use is sockets.Use.REPLIES and it.descriptor not in renewed]


def destroyed_at_exit() -> list[str]:
    """The first new worker to leave would take it from the others. The load's is the first master's."""
    return [_describe_destroyer(it.func, it.args) for it in ownership.destroyers()]


def _describe_destroyer(function: Any, arguments: tuple[object, ...]) -> str:
    name = getattr(function, "__qualname__", type(function).__name__)
    paths = [ascii(os.fsdecode(it)) for it in arguments if isinstance(it, str | bytes | os.PathLike)]
    if name == "TemporaryDirectory._cleanup":
        return f"the temporary folder {paths[0]}"
    return f"the exit handler {getattr(function, '__module__', None)}.{name}({', '.join(paths)})"


def harmless_descriptors() -> list[int]:
    """Those that a new worker replaces with its own, or may share."""
    unused = (it.descriptor for it in sockets.survey() if it.use is sockets.Use.UNUSED)
    tracker = getattr(sys.modules.get("multiprocessing.resource_tracker"), "_resource_tracker", None)
    shared = filter(None, [getattr(tracker, "_fd", None), *sockets.of_logs()])
    return [*_still_renewed(), *unused, *shared, *_of_executors()]


def _named_descriptors() -> Iterator[tuple[int, str]]:
    for descriptor, _ in descriptors.open_now():
        with contextlib.suppress(OSError):
            yield descriptor, os.readlink(f"/proc/self/fd/{descriptor}")


def _still_renewed() -> set[int]:
    return {descriptor for descriptor, _ in _renewed_descriptors.intersection(_named_descriptors())}


def _of_executors() -> Iterator[int]:
    """The queues of process pools, and the pollers of event loops."""
    ends: Any = (
        socket.socket,
        select.epoll,
        search.loaded_class("multiprocessing.connection.Connection") or (),
    )
    for executor in (it for name in executors.STOPPERS for it in instances(name)):
        for part in vars(executor).values():
            for it in (part, *getattr(part, "__dict__", {}).values()):
                if isinstance(it, ends):
                    with contextlib.suppress(OSError, ValueError):
                        yield it.fileno()
