"""Calling the app on a worker's event loop, for each request that a connection passes on."""

import asyncio
import sys
from collections.abc import Callable
from typing import Any, Protocol

from coldfork import _native
from coldfork._asgi.call import Call, Calls, Channel
from coldfork._asgi.protocol import App, Scope

_SHUTDOWN_SHARE, _MOST_SHUTDOWN_TIME = 0.2, 3
"""The part of `--graceful-timeout` that is kept for the app's shutdown, and its limit in seconds."""

_SIGNAL_CHECK = 0.05
"""The seconds between looks for INT or QUIT, once there is no I/O thread to wake the loop."""


class Dispatcher(Protocol):
    """The native end of the bridge to the connections."""

    @property
    def graceful_timeout(self) -> float: ...
    def fileno(self) -> int: ...
    def open_sockets_fileno(self) -> int | None: ...
    def close_sockets_fileno(self) -> None: ...
    def is_draining(self) -> bool: ...
    def has_ended(self) -> bool: ...
    def begin_batch(self, state: dict[str, Any], start: Callable[[Scope, Channel], None]) -> list[int]: ...
    def end_batch(self, has_running: bool) -> bool: ...


class Server:
    def __init__(
        self, app: App, state: dict[str, Any], dispatcher: Dispatcher, on_drain: Callable[[], None]
    ) -> None:
        self._on_drain = on_drain
        self._app = app
        self._state = state
        self._dispatcher = dispatcher
        self._calls = Calls()
        self._ended = asyncio.Event()
        self._deadline: asyncio.TimerHandle | None = None

    async def serve(self) -> None:
        """Serve until the I/O thread has ended, and then the calls have, with their background work."""
        self._loop = asyncio.get_running_loop()
        # A reader runs in a copy of this context, and each task in a copy of that.
        self._loop.add_reader(self._dispatcher.fileno(), self._begin_batch)
        try:
            await self._watch_sockets()
            tasks = {*self._calls.tasks.values()}
            while tasks and not _native.was_interrupted():
                _, tasks = await asyncio.wait(tasks, timeout=_SIGNAL_CHECK)
            if tasks:
                self._calls.cancel()
                await asyncio.wait(tasks)
        finally:
            if self._deadline:
                self._deadline.cancel()
            self._loop.remove_reader(self._dispatcher.fileno())

    async def _watch_sockets(self) -> None:
        """This thread does the I/O too, unless it is busy."""
        if (sockets := self._dispatcher.open_sockets_fileno()) is not None:
            self._loop.add_reader(sockets, self._begin_batch)
        try:
            await self._ended.wait()
        finally:
            if sockets is not None:
                self._loop.remove_reader(sockets)
                self._dispatcher.close_sockets_fileno()

    def _begin_batch(self) -> None:
        # A task factory is how tracers follow tasks.
        is_eager = sys.version_info >= (3, 12) and self._loop.get_task_factory() is None
        changed = self._dispatcher.begin_batch(self._state, self._start_now if is_eager else self._start_soon)
        for channel in changed:
            self._calls.resume(channel)
        if is_eager and not changed:
            self._end_batch()
        else:
            # This comes after the first step of each task that was just started or resumed.
            self._loop.call_soon(self._end_batch)

    def _end_batch(self) -> None:
        if self._dispatcher.end_batch(bool(self._calls.tasks)):
            if self._deadline is None and (self._dispatcher.is_draining() or _native.was_interrupted()):
                limit = self._dispatcher.graceful_timeout
                patience = limit - min(limit * _SHUTDOWN_SHARE, _MOST_SHUTDOWN_TIME)
                self._deadline = self._loop.call_later(patience, self._give_up)
                self._loop.call_soon(self._on_drain)
            if self._dispatcher.has_ended():
                self._ended.set()

    def _give_up(self) -> None:
        """An endless stream must not cost the app its shutdown: the worker is about to be killed."""
        if self._calls.tasks:
            _native.log_cancelled_calls(len(self._calls.tasks))
        self._calls.cancel()
        self._ended.set()

    def _start_now(self, scope: Scope, channel: Channel) -> None:
        """Most requests never wait, and so are answered here, without a turn of the loop."""
        if sys.version_info >= (3, 12):
            call = Call(self._calls, channel)
            task = asyncio.Task(call.run(self._app, scope), loop=self._loop, eager_start=True)
            if not task.done():
                self._calls.tasks[call] = task

    def _start_soon(self, scope: Scope, channel: Channel) -> None:
        call = Call(self._calls, channel)
        task = self._loop.create_task(call.run(self._app, scope))
        if not task.done():
            self._calls.tasks[call] = task
