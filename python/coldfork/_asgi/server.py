"""Calling the app on a worker's event loop, for each request that the I/O thread passes on."""

import asyncio
import signal
import sys
from collections.abc import Callable
from typing import Any, Protocol

from coldfork import _native
from coldfork._asgi.call import Call, Calls, Channel
from coldfork._asgi.protocol import App, Scope


class Dispatcher(Protocol):
    """The native end of the bridge to the I/O thread."""

    def fileno(self) -> int: ...
    def begin_batch(self, state: dict[str, Any], start: Callable[[Scope, Channel], None]) -> list[int]: ...
    def end_batch(self) -> bool: ...


class Server:
    def __init__(self, app: App, state: dict[str, Any], dispatcher: Dispatcher) -> None:
        self._app = app
        self._state = state
        self._dispatcher = dispatcher
        self._calls = Calls()
        self._io_ended = asyncio.Event()

    async def serve(self) -> None:
        """Serve until the I/O thread has ended, and then the calls have, with their background work."""
        self._loop = asyncio.get_running_loop()
        # A reader runs in a copy of this context, and each task in a copy of that.
        self._loop.add_reader(self._dispatcher.fileno(), self._begin_batch)
        try:
            await self._io_ended.wait()
            if tasks := [*self._calls.tasks.values()]:
                if {signal.SIGINT, signal.SIGQUIT} & {*_native.stop_signals_received()}:
                    for task in tasks:
                        task.cancel()
                await asyncio.wait(tasks)
        finally:
            self._loop.remove_reader(self._dispatcher.fileno())

    def _begin_batch(self) -> None:
        # A task factory is how tracers follow tasks.
        is_eager = sys.version_info >= (3, 12) and self._loop.get_task_factory() is None
        changed = self._dispatcher.begin_batch(self._state, self._start_now if is_eager else self._start_soon)
        for channel in changed:
            self._calls.resume(channel)
        if is_eager and len(changed) < 2:
            self._end_batch()
        else:
            # This comes after the first step of each task that was just started or resumed.
            self._loop.call_soon(self._end_batch)

    def _end_batch(self) -> None:
        if self._dispatcher.end_batch():
            self._io_ended.set()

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
