"""`--lifespan master`: one startup before the freeze, and one shutdown when the master leaves."""

import asyncio
import contextlib
import os
import socket
from typing import Any

from coldfork._asgi import loops
from coldfork._asgi.lifespan import DetachedLifespan
from coldfork._asgi.protocol import App
from coldfork._host import hooks
from coldfork._host.load import LoadError


class SharedStartup(hooks.Hooks):
    def __init__(self, app: App, state: dict[str, Any]) -> None:
        self._lifespan = DetachedLifespan(app, state)
        self._pid = os.getpid()

    async def start(self) -> None:
        tasks, sockets = loops.other_tasks(), _stream_sockets()
        await self._lifespan.start()
        # A transport that has been closed lets go of its socket at the loop's next turn.
        await asyncio.sleep(0.001)
        left = [f"the task {_describe_task(task)}" for task in loops.other_tasks() - tasks]
        left += [name for inode, name in _stream_sockets().items() if inode not in sockets]
        if left:
            await self._lifespan.stop()
            raise LoadError(
                f"the app's startup left {' and '.join(sorted(left))}, which no worker could use\n"
                "help: under --lifespan master, only load data there, and start tasks and connections "
                "at their first use. Or leave the flag out, and each worker runs the startup"
            )
        hooks.register(self)

    def master_exit(self) -> None:
        # A worker that has become a master has these hooks too.
        if os.getpid() == self._pid:
            with contextlib.closing(loops.Runner(asyncio.SelectorEventLoop)) as runner:
                runner.run(self._lifespan.stop())


def _describe_task(task: asyncio.Task[Any]) -> str:
    name = getattr(task.get_coro(), "__qualname__", task.get_name())
    frames = task.get_stack(limit=1)
    return f"{name} ({frames[0].f_code.co_filename}:{frames[0].f_lineno})" if frames else name


def _stream_sockets() -> dict[int, str]:
    """A description of each, by its inode. A datagram socket, such as a log's, can be shared."""
    found = {}
    for descriptor in map(int, os.listdir("/proc/self/fd")):
        # Most are not sockets, and the listing's own has closed.
        with contextlib.suppress(OSError):
            # Under a default timeout, the constructor would make the app's socket non-blocking.
            blocking = os.get_blocking(descriptor)
            view = socket.socket(fileno=descriptor)
            try:
                if view.type == socket.SOCK_STREAM:
                    found[os.fstat(descriptor).st_ino] = _describe_socket(view)
            finally:
                os.set_blocking(view.detach(), blocking)
    return found


def _describe_socket(view: socket.socket) -> str:
    try:
        what, address = "a connection to", view.getpeername()
    except OSError:
        what, address = "a socket at", view.getsockname()
    return f"{what} {f'{address[0]}:{address[1]}' if isinstance(address, tuple) else address or 'no name'}"
