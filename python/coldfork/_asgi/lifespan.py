"""The lifespan protocol: an app's startup and shutdown."""

import abc
import asyncio
import contextlib
import contextvars
import types
from collections.abc import Generator
from typing import Any

from coldfork import _native
from coldfork._asgi.protocol import App, Message
from coldfork._errors import LoadError, describe


class Lifespan(abc.ABC):
    """The messages of one lifespan, however its coroutine is driven. The startup may fill `state`."""

    def __init__(self, app: App, state: dict[str, Any], required: bool) -> None:
        self._app = app
        self._state = state
        self._required = required
        self._phase = "startup"
        self._announced = False
        self._answer: Message | None = None
        self._error: BaseException | None = None
        self._ended = False

    async def start(self) -> None:
        await self._run_phase()
        failure = self._failure()
        if self._answer is not None:
            if failure:
                raise LoadError(f"the app's startup failed\n{failure}")
        elif self._required:
            raise LoadError(
                f"the app did not complete its startup\n{failure or 'it returned without an answer'}\n"
                "help: if the app has no lifespan, leave out --lifespan"
            )
        else:
            # By the specification this is no failure. But an app that has asked for the event knows
            # the protocol, so its exception is worth a warning.
            _native.log_no_lifespan(failure or "it returned", self._announced and failure is not None)

    async def stop(self) -> None:
        self._phase, self._announced, self._answer = "shutdown", False, None
        if not self._ended:
            await self._run_phase()
            if failure := self._failure():
                _native.log_error(f"the app's shutdown failed\n{failure}")

    @abc.abstractmethod
    async def _run_phase(self) -> None:
        """Let the app run until it has answered, or has ended."""

    @abc.abstractmethod
    async def _wait_for_phase(self) -> None:
        """Suspend the app, which has had this phase's event."""

    def _notify(self) -> None:  # noqa: B027
        """The app has answered, or has ended."""

    async def _run(self) -> None:
        scope = {"type": "lifespan", "asgi": {"version": "3.0", "spec_version": "2.0"}, "state": self._state}
        try:
            await self._app(scope, self._receive, self._send)
        except BaseException as error:
            self._error = error
            if self._phase == "startup" and self._answer and not self._failure():
                _native.log_error(f"the app's lifespan failed after its startup\n{describe(error)}")
        self._ended = True
        self._notify()

    async def _receive(self) -> Message:
        while self._announced:
            await self._wait_for_phase()
        self._announced = True
        return {"type": f"lifespan.{self._phase}"}

    async def _send(self, message: Message) -> None:
        # Starlette reports any failure after its startup as one of the shutdown.
        if message["type"] == "lifespan.shutdown.failed" and self._phase == "startup" and self._answer:
            return
        expected = f"lifespan.{self._phase}.complete", f"lifespan.{self._phase}.failed"
        if self._answer is not None or message["type"] not in expected:
            raise RuntimeError(f"the app sent {message['type']!r} during its {self._phase}")
        self._answer = message
        self._notify()

    def _failure(self) -> str | None:
        """What went wrong in this phase."""
        if self._answer is None:
            return describe(self._error) if self._error else None
        if self._answer["type"].endswith(".complete"):
            return None
        return str(self._answer.get("message") or "it gave no reason").rstrip()


class TaskLifespan(Lifespan):
    """A lifespan that is a task, on the loop that calls the app."""

    def __init__(self, app: App, state: dict[str, Any], required: bool) -> None:
        super().__init__(app, state, required)
        self._changed = asyncio.Event()

    async def _run_phase(self) -> None:
        if self._phase == "startup":
            self._task = asyncio.create_task(self._run(), name="lifespan")
        self._notify()
        while self._answer is None and not self._ended:
            await self._changed.wait()

    async def _wait_for_phase(self) -> None:
        await self._changed.wait()

    def _notify(self) -> None:
        self._changed.set()
        self._changed.clear()


class DetachedLifespan(Lifespan):
    """A lifespan that belongs to no loop between its startup and its shutdown.

    The startup's loop is closed before the fork, and a task cannot change loops. So the coroutine is
    stepped by hand, by whichever task awaits a phase.
    """

    def __init__(self, app: App, state: dict[str, Any]) -> None:
        super().__init__(app, state, required=True)
        self._coroutine = self._run()
        self._context = contextvars.copy_context()
        self._driver: asyncio.Task[Any] | None = None

    async def _run_phase(self) -> None:
        self._driver = asyncio.current_task()
        await self._step_until_parked()

    async def _wait_for_phase(self) -> None:
        if asyncio.current_task() is not self._driver:
            raise LoadError(
                "it waits for its shutdown in a task of its own, and no task survives a fork\n"
                "help: leave out --lifespan master"
            )
        await _park()

    @types.coroutine
    def _step_until_parked(self) -> Generator[Any, None, None]:
        """Pass all else that the coroutine waits for on to the task."""
        with contextlib.suppress(StopIteration):
            awaited = self._context.run(self._coroutine.send, None)
            while awaited is not _PARKED:
                try:
                    yield awaited
                except BaseException as error:
                    awaited = self._context.run(self._coroutine.throw, error)
                else:
                    awaited = self._context.run(self._coroutine.send, None)


_PARKED = object()


@types.coroutine
def _park() -> Generator[object, None, None]:
    yield _PARKED
