"""Choosing an event loop, and running one from its making to its close."""

import asyncio
import importlib
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar, cast

from coldfork import _native
from coldfork._errors import LoadError, describe
from coldfork._host import load

LoopFactory = Callable[[], asyncio.AbstractEventLoop]
T = TypeVar("T")

_PATIENCE = 2
"""The seconds that a cancelled task has to end."""


def choose(name: str) -> LoopFactory:
    """The factory for `--loop`. The master imports its module, so that the workers share it."""
    if name == "none":
        return asyncio.new_event_loop
    if ":" in name:
        return cast(LoopFactory, load.find(name, []))
    if name != "asyncio":
        try:
            factory: LoopFactory = importlib.import_module(name.replace("auto", "uvloop")).new_event_loop
            return factory
        except ImportError as error:
            if name != "auto":
                raise LoadError(
                    f"cannot import {name}: {error}\nhelp: pip install {name}, or leave out --loop"
                ) from None
    return asyncio.SelectorEventLoop


class Runner:
    """As `asyncio.Runner`, which would take over SIGINT, and is new in 3.11."""

    def __init__(self, factory: LoopFactory) -> None:
        self._loop = factory()

    def run(self, main: Coroutine[Any, Any, T]) -> T:
        # A fork unsets it, and so does a hook's `asyncio.run`.
        asyncio.set_event_loop(self._loop)
        task = self._loop.create_task(main)
        # The app may stop the loop, and `sys.exit` in one of its tasks does. Neither ends a worker.
        while not task.done():
            try:
                self._loop.run_until_complete(task)
            except (SystemExit, KeyboardInterrupt) as error:
                _native.leave_if_forked(error)
                _native.log_error(f"a task or a signal handler of the app's failed\n{describe(error)}")
            except RuntimeError:
                if task.done() or self._loop.is_closed():
                    raise
        return task.result()

    def close(self, *, generators: bool = True) -> None:
        """Leave no task, thread or descriptor. Async `generators` may be left suspended."""
        try:
            self.run(self._wind_up(generators))
        finally:
            asyncio.set_event_loop(None)
            self._loop.close()

    async def _wind_up(self, generators: bool) -> None:
        if tasks := other_tasks():
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=_PATIENCE)
        if generators:
            await self._loop.shutdown_asyncgens()
        await self._loop.shutdown_default_executor()


def other_tasks() -> set[asyncio.Task[Any]]:
    return asyncio.all_tasks() - {asyncio.current_task()}
