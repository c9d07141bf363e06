"""The queues, managers and helpers of `multiprocessing`, which are made to be shared by forked processes."""

import os
import sys
from collections.abc import Iterator
from typing import Any

from coldfork._fork import inventory
from coldfork._fork.inventory import Key


def of_queue(queue: Any) -> Iterator[Key]:
    yield from (inventory.descriptor(it.fileno()) for it in (queue._reader, queue._writer) if not it.closed)


def of_manager(manager: Any) -> Iterator[Key]:
    if popen := getattr(getattr(manager, "_process", None), "_popen", None):
        yield inventory.child(popen.pid)
        yield from map(inventory.descriptor, popen.finalizer._args or ())


def of_helpers() -> Iterator[Key]:
    tracker = getattr(sys.modules.get("multiprocessing.resource_tracker"), "_resource_tracker", None)
    if tracker and tracker._fd is not None:
        yield from (inventory.descriptor(tracker._fd), inventory.child(tracker._pid or 0))
    if server := _fork_server():
        yield from (
            inventory.descriptor(server._forkserver_alive_fd),
            inventory.child(server._forkserver_pid),
        )


def _fork_server() -> Any:
    server = getattr(sys.modules.get("multiprocessing.forkserver"), "_forkserver", None)
    return server if server and server._forkserver_pid else None


def close_proxy_connection(local: Any) -> None:
    if connection := vars(local).pop("connection", None):
        connection.close()


def disown() -> None:
    """Call in a new worker. It does what `multiprocessing` does in a child of its own."""
    if children := getattr(sys.modules.get("multiprocessing.process"), "_children", None):
        children.clear()
    if hasattr(util := sys.modules.get("multiprocessing.util"), "_finalizer_registry") and util:
        util._finalizer_registry.clear()
        util._run_after_forkers()
    # Only its parent can use a fork server.
    if server := _fork_server():
        os.close(server._forkserver_alive_fd)
        server._forkserver_pid = server._forkserver_address = server._forkserver_alive_fd = None


def end() -> None:
    """Call as a master leaves."""
    if hasattr(util := sys.modules.get("multiprocessing.util"), "_exit_function") and util:
        util._exit_function()
