"""An ASGI app's event loops: one for the load, if that needs it, and one in each worker."""

import asyncio
import contextlib
import inspect
import os
from collections.abc import Callable, Iterator
from typing import Any

from coldfork import _native
from coldfork._asgi import frameworks, loops, remains, warm_up
from coldfork._asgi.lifespan import TaskLifespan
from coldfork._asgi.protocol import App
from coldfork._asgi.server import Server
from coldfork._asgi.shared_startup import SharedStartup
from coldfork._errors import LoadError
from coldfork._fork.survey import anonymous_bytes
from coldfork._host import hooks, refork, reopening

_WORTH_SHARING = 32 << 20
"""The bytes that a worker's startup must take for the log to suggest `--lifespan master`."""


class Application(hooks.Hooks):
    def __init__(self, app: Any, options: _native.Options) -> None:
        _check_signature(options.app, app)
        self._app: App = hooks.wrap_asgi(app)
        self._worker_loop = loops.choose(options.event_loop)
        # With no app in the master, each worker is the first to have it.
        is_bare = options.lifespan == "master" and options.preload is False
        self._mode = "on" if is_bare else options.lifespan
        self._server = _native.Asgi(
            options, send_raises=frameworks.expects_send_errors(), sends_paths=frameworks.can_send_paths(app)
        )
        self._state: dict[str, Any] = {}
        self._runner: loops.Runner | None = None
        self._lifespan: TaskLifespan | None = None
        self._has_warmed_up = False
        self._imported_in = os.getpid()
        self._gives_advice = False
        hooks.register(self)

    @contextlib.contextmanager
    def warming_up(self) -> Iterator[Callable[[str], int]]:
        """The master's loop is always asyncio's, which has no threads or native state to leave behind."""
        if self._mode == "master":
            runner = self._open(asyncio.SelectorEventLoop)
            runner.run(SharedStartup(self._app, self._state).start())
        yield self._warm_up
        # The shared startup is suspended in one, if it is a context manager.
        self._close(generators=self._mode != "master")

    def _warm_up(self, target: str) -> int:
        """An app may count on its startup before any request, so a warm-up has a lifespan too."""
        runner = self._runner or self._open(asyncio.SelectorEventLoop)
        self._has_warmed_up = True
        scope = self._server.warm_up_scope(target)
        scope["state"].update(self._state)
        status = runner.run(warm_up.request(self._app, scope))
        return status if isinstance(status, int) and 100 <= status < 1000 else 500

    def worker_ready(self, worker: hooks.Worker) -> None:
        self._gives_advice = worker.number == 0 and worker.pid != self._imported_in

    def _start(self) -> None:
        """Make a worker's loop, and run the app's startup."""
        before = anonymous_bytes()
        try:
            self._open(self._worker_loop)
        except LoadError as error:
            if not self._has_warmed_up:
                raise
            raise LoadError(
                f"{error}\nhelp: the warm-up has run the startup once already. "
                "If it cannot run twice, leave out --warm-up"
            ) from None
        taken = anonymous_bytes() - before
        if self._gives_advice and taken >= _WORTH_SHARING:
            _native.log_private_startup(taken >> 20)

    def serve(self, io: _native.IoThread) -> None:
        """Run the app's startup, serve until the worker has drained, run its shutdown, and close the loop."""
        self._start()
        assert self._runner
        started_tasks = self._runner.run(remains.started_tasks()) if refork.is_enabled() else set()
        reopening.check()
        dispatcher = self._server.start(io)
        try:
            self._runner.run(Server(self._app, self._state, dispatcher).serve())
            if refork.is_enabled():
                refork.note_bridge(dispatcher.fileno())
                refork.before_shutdown()
                self._stop_lifespan()
                refork.note_obstacles(self._runner.run(remains.describe(started_tasks)))
        finally:
            with refork.closing_loop():
                self._close()

    def _open(self, factory: loops.LoopFactory) -> loops.Runner:
        self._runner = loops.Runner(factory)
        if self._mode in ("auto", "on"):
            lifespan = TaskLifespan(self._app, self._state, required=self._mode == "on")
            try:
                self._runner.run(lifespan.start())
            except BaseException:
                self._close()
                raise
            self._lifespan = lifespan
        return self._runner

    def _close(self, *, generators: bool = True) -> None:
        self._stop_lifespan()
        runner, self._runner = self._runner, None
        if runner:
            runner.close(generators=generators)

    def _stop_lifespan(self) -> None:
        lifespan, self._lifespan = self._lifespan, None
        if self._runner and lifespan:
            self._runner.run(lifespan.stop())
            self._state = {}


def _check_signature(name: str, app: App) -> None:
    """Refuse now what would fail at every call, so that a reload to it changes nothing."""
    try:
        signature = inspect.signature(app, follow_wrapped=False)
    except Exception:
        return  # Extensions and proxies need not say.
    try:
        signature.bind("scope", "receive", "send")
    except TypeError:
        advice = {
            0: f"if it makes the app, write '{name}()'",
            1: "for an ASGI 2 app, wrap it in asgiref.compatibility.guarantee_single_callable",
        }.get(len(signature.parameters), "a WSGI app is a plain function, and needs no --interface")
        raise LoadError(
            f"{name} takes ({', '.join(signature.parameters)}), "
            f"and an ASGI app is called with (scope, receive, send)\nhelp: {advice}"
        ) from None
