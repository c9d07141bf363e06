"""One call of the app, for a request or a WebSocket."""

import asyncio
from typing import Protocol

from coldfork import _native
from coldfork._asgi.protocol import App, Message, Scope
from coldfork._host.load import describe


class Channel(Protocol):
    """The native way to a connection. Where it cannot go on, it has its call resumed later."""

    @property
    def id(self) -> int: ...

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

    def resume(self, channel: int) -> None:
        for future in self.waiting.pop(channel, ()):
            if not future.done():
                future.set_result(None)


class Call:
    """`receive` and `send` are plain coroutines, and suspend only when they have to wait."""

    __slots__ = "_calls", "_channel"

    def __init__(self, calls: Calls, channel: Channel) -> None:
        self._calls = calls
        self._channel = channel

    async def run(self, app: App, scope: Scope) -> None:
        # Routers rewrite the scope.
        method, path = scope.get("method", "WebSocket"), scope["path"]
        failure = None
        try:
            await app(scope, self.receive, self.send)
        except BaseException as error:
            _native.leave_if_forked(error)
            failure = "" if _is_expected(error) else f"the app failed\n{describe(error)}"
        finally:
            self._calls.tasks.pop(self, None)
        fault = self._channel.finish(failure is not None)
        if report := fault if failure is None else failure:
            _native.log_app_failure(method, path, report)

    async def receive(self) -> Message:
        while (message := self._channel.receive()) is None:
            await self._resumed()
        return message

    async def send(self, message: Message) -> None:
        if self._channel.send(message):
            while self._channel.is_congested():
                await self._resumed()

    def _resumed(self) -> asyncio.Future[None]:
        future = asyncio.get_running_loop().create_future()
        others = self._calls.waiting.setdefault(self._channel.id, [])
        if others:
            # An app that polls for a disconnect cancels a `receive` each time.
            others[:] = [other for other in others if not other.done()]
        others.append(future)
        return future


def _is_expected(error: BaseException) -> bool:
    is_quitting = isinstance(error, asyncio.CancelledError) and bool(_native.stop_signals_received())
    return is_quitting or _is_from_disconnect(error)


def _is_from_disconnect(error: BaseException) -> bool:
    """Whether `error` is what `send` raised, or what a framework has turned that into."""
    if members := getattr(error, "exceptions", None):
        return isinstance(members, tuple) and all(map(_is_from_disconnect, members))
    if isinstance(error, _native.Disconnected):
        return True
    cause = error.__cause__ or error.__context__
    return "disconnect" in type(error).__name__.lower() and cause is not None and _is_from_disconnect(cause)
