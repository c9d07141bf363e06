"""An ASGI app's event loops: one for the load, if that needs it, and one in each worker."""

import asyncio
import contextlib
import inspect
import os
from collections.abc import Callable, Iterator
from typing import Any

from coldfork import _native
from coldfork._asgi import frameworks, import_loop, loops, remains, warm_up
from coldfork._asgi.lifespan import TaskLifespan
from coldfork._asgi.protocol import App
from coldfork._asgi.server import Server
from coldfork._asgi.shared_startup import SharedStartup
from coldfork._errors import LoadError
from coldfork._fork.survey import anonymous_bytes
from coldfork._gunicorn import config as gunicorn
from coldfork._host import hooks, refork
from coldfork._uvicorn.stop import Stop

_WORTH_SHARING = 32 << 20
"""The bytes that a worker's startup must take for the log to suggest `--lifespan master`."""


class Application(hooks.Hooks):
    def __init__(self, app: Any, options: _native.Options) -> None:
        app = _as_asgi_3(app, options)
        _check_signature(options.app, app)
        self._app: App = hooks.wrap_asgi(app)
        self._worker_loop = loops.choose(options.event_loop)
        # With no app in the master, each worker is the first to have it.
        is_bare = options.lifespan == "master" and options.preload is False
        self._mode = "on" if is_bare else options.lifespan
        # Under gunicorn the import's loop is the app's own.
        self._has_import_loop = False
        if not gunicorn.is_in_use and (kept := import_loop.take()):
            self._adopt(kept, options)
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

    def _adopt(self, loop: asyncio.AbstractEventLoop, options: _native.Options) -> None:
        """It runs once, so nothing may run it in a master."""
        self._worker_loop, self._has_import_loop = lambda: loop, True
        cause = "the app's import has kept its event loop"
        _native.rule_out_reforks(cause)
        if options.warm_up or self._mode == "master":
            self._mode = "on" if self._mode == "master" else self._mode
            help = "take the loop in the lifespan, or at its first use"
            _native.log_warning(f"--warm-up and --lifespan master do nothing, as {cause}", help)

    @contextlib.contextmanager
    def warming_up(self) -> Iterator[Callable[[str], int]]:
        """The master's loop is always asyncio's, which has no threads or native state to leave behind."""
        if self._mode == "master":
            runner = self._open(asyncio.SelectorEventLoop)
            runner.run(SharedStartup(self._app, self._state).start())
        yield (lambda _: 200) if self._has_import_loop else self._warm_up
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

    def serve(self, io: _native.IoThread, on_started: Callable[[], None]) -> None:
        """Run the app's startup, serve until the worker has drained, run its shutdown, and close the loop."""
        stop = Stop(may_be_forked=refork.is_enabled())
        self._start()
        assert self._runner
        started_tasks = self._runner.run(remains.started_tasks()) if refork.is_enabled() else set()
        on_started()
        dispatcher = self._server.start(io)
        try:
            self._runner.run(Server(self._app, self._state, dispatcher, stop.announce).serve())
            stop.withdraw()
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


def _as_asgi_3(app: Any, options: _native.Options) -> Any:
    async def call_twice(scope: Any, receive: Any, send: Any) -> None:
        await app(scope)(receive, send)

    return call_twice if options.interface == "asgi2" else app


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
            1: "for an ASGI 2 app, give --interface asgi2",
        }.get(len(signature.parameters), "a WSGI app is a plain function, and needs no --interface")
        raise LoadError(
            f"{name} takes ({', '.join(signature.parameters)}), "
            f"and an ASGI app is called with (scope, receive, send)\nhelp: {advice}"
        ) from None
