"""One call of the app, for a request or a WebSocket."""

import asyncio
from typing import Protocol

from coldfork import _native
from coldfork._asgi.protocol import App, Message, Scope
from coldfork._errors import describe

_STEPS_PER_CHECK = 16
"""How many messages a call may send and receive between two looks at whether it holds up the loop."""

_HEAD_START_TURNS = 20
"""The turns of the loop, a millisecond apart, in which a task that listens for a disconnect can act."""


class Channel(Protocol):
    """The native way to a connection. Where it cannot go on, it has its call resumed later."""

    @property
    def id(self) -> int: ...

    @property
    def promises_send_errors(self) -> bool:
        """Whether the scope's version says that `send` raises once the client has gone."""

    def receive(self) -> Message | None:
        """The next message, unless it has yet to come."""

    def send(self, message: Message) -> bool:
        """Queue `message`, and say whether that may have filled the queue."""

    def is_congested(self) -> bool: ...

    def finish(self, failed: bool) -> str | None:
        """Wind up what the app has left unfinished, and say what was wrong with that."""


class Calls:
    """The calls that are under way on one event loop."""

    def __init__(self) -> None:
        # The loop holds only weak references to tasks.
        self.tasks: dict[Call, asyncio.Task[None]] = {}
        self.waiting: dict[int, list[asyncio.Future[None]]] = {}
        self.are_cancelled = False

    def cancel(self) -> None:
        self.are_cancelled = True
        for task in [*self.tasks.values()]:
            task.cancel()

    def resume(self, channel: int) -> None:
        for future in self.waiting.pop(channel, ()):
            if not future.done():
                future.set_result(None)


class Call:
    """`receive` and `send` are plain coroutines, and suspend only when they have to wait."""

    __slots__ = "_calls", "_channel", "_holds_loop", "_listener", "_steps"

    def __init__(self, calls: Calls, channel: Channel) -> None:
        self._calls = calls
        self._channel = channel
        self._steps = 0
        self._holds_loop = False
        self._listener: asyncio.Task[object] | None = None

    async def run(self, app: App, scope: Scope) -> None:
        # Routers rewrite the scope.
        method, path = scope.get("method", "WebSocket"), scope["path"]
        failure = None
        try:
            await app(scope, self.receive, self.send)
        except BaseException as error:
            _native.leave_if_forked(error)
            is_cancelled = self._calls.are_cancelled and isinstance(error, asyncio.CancelledError)
            failure = (
                "" if is_cancelled or _is_from_disconnect(error) else f"the app failed\n{describe(error)}"
            )
        finally:
            self._listener = None
            self._calls.tasks.pop(self, None)
        fault = self._channel.finish(failure is not None)
        if report := fault if failure is None else failure:
            _native.log_app_failure(method, path, report)

    async def receive(self) -> Message:
        self._steps += 1
        if self._steps > _STEPS_PER_CHECK and self._must_yield():
            await asyncio.sleep(0)
        self._listener = asyncio.current_task()
        while (message := self._channel.receive()) is None:
            self._steps = 0
            await self._resumed()
        return message

    async def send(self, message: Message) -> None:
        try:
            if self._channel.send(message):
                while self._channel.is_congested():
                    await self._resumed()
        except _native.Disconnected:
            if not await self._leave_to_listener(message):
                raise
        self._steps += 1
        if self._steps > _STEPS_PER_CHECK and self._must_yield():
            await asyncio.sleep(0)

    def _must_yield(self) -> bool:
        """Whether the loop has not come round since the last check.

        The connection fills and empties the queues meanwhile, so a fast client need never make the
        app wait. It would starve all others, and look like a blocked loop.
        """
        self._steps = 0
        if self._holds_loop:
            return True
        self._holds_loop = True
        asyncio.get_running_loop().call_soon(setattr, self, "_holds_loop", False)
        return False

    async def _leave_to_listener(self, message: Message) -> bool:
        """Let the task that listens for a disconnect act first. Say whether the error is then spared.

        Django and Starlette cancel the response from that task. An error from `send` would instead
        skip what follows the response: background tasks, and the closing of database connections.
        """
        listener, self._listener = self._listener, None
        if listener in (None, asyncio.current_task()) or not message["type"].startswith("http."):
            return False
        for _ in range(_HEAD_START_TURNS):
            await asyncio.sleep(0.001)
        # Behind a middleware, the task that it cancels is another, and this one should run out.
        return not self._channel.promises_send_errors

    def _resumed(self) -> asyncio.Future[None]:
        future = asyncio.get_running_loop().create_future()
        others = self._calls.waiting.setdefault(self._channel.id, [])
        if others:
            # An app that polls for a disconnect cancels a `receive` each time.
            others[:] = [other for other in others if not other.done()]
        others.append(future)
        return future


def _is_from_disconnect(error: BaseException) -> bool:
    """Whether `error` is what `send` raised, or what a framework has turned that into."""
    if members := getattr(error, "exceptions", None):
        return isinstance(members, tuple) and all(map(_is_from_disconnect, members))
    if isinstance(error, _native.Disconnected):
        return True
    cause = error.__cause__ or error.__context__
    return "disconnect" in type(error).__name__.lower() and cause is not None and _is_from_disconnect(cause)
