"""An ASGI app's event loop and its lifespan. Each begins once, and a fork takes them along as they are."""

import asyncio
import contextlib
import os
import time
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from coldfork import _native
from coldfork._asgi import frameworks, import_loop, loops, warm_up
from coldfork._asgi.lifespan import TaskLifespan
from coldfork._asgi.protocol import App
from coldfork._asgi.server import Server
from coldfork._asgi.shared_startup import SharedStartup
from coldfork._fork.sharing import Sharing
from coldfork._gunicorn import config as gunicorn
from coldfork._host import backlog, hooks, load, refork
from coldfork._tasks import anonymous_bytes
from coldfork._uvicorn.stop import Stop

_SHARE_FOR_TASKS = 0.8
"""The part of `--graceful-timeout` that leaves the rest for the app's shutdown."""

_WORTH_SHARING = 32 << 20
"""The bytes that a worker's startup must take for the log to suggest `--lifespan master`."""


class Application(hooks.Hooks):
    def __init__(self, app: Any, options: _native.Options, sharing: Sharing) -> None:
        self._sharing, self._has_reforks = sharing, options.reforks
        app = _as_asgi_3(app, options)
        load.check_call(options.app, app, ["scope", "receive", "send"])
        self._app: App = hooks.wrap_asgi(app)
        self._worker_loop = loops.choose(options.event_loop)
        # With no app in the master, each worker is the first to have it.
        is_bare = options.lifespan == "master" and options.preload is False
        self._mode = "on" if is_bare else options.lifespan
        # Under gunicorn the import's loop is the app's own.
        if not gunicorn.is_in_use and (kept := import_loop.take()):
            self._worker_loop = lambda: kept
            if self._mode == "master":
                self._mode = "on"
                help = "take the loop in the lifespan, or at its first use"
                _native.log_warning("--lifespan master does nothing, as the import has kept its loop", help)
        # A startup that has run in a master is judged as a load is, unless the user has vouched for that.
        self._skips_warm_up = bool(options.preload and options.warm_up) and self._mode in ("auto", "on")
        if self._skips_warm_up:
            help = "leave out --preload, or give --lifespan master or off"
            _native.log_warning("--warm-up does nothing under --preload, as it needs the app's startup", help)
        self._server = _native.Asgi(
            options, send_raises=frameworks.expects_send_errors(), sends_paths=frameworks.can_send_paths(app)
        )
        self._state: dict[str, Any] = {}
        self._runner: loops.Runner | None = None
        self._lifespan: TaskLifespan | None = None
        self._patience = options.graceful_timeout
        self._startup_s_tasks: set[asyncio.Task[Any]] | None = None
        self._stop: Stop | None = None
        self._imported_in = os.getpid()
        self._gives_advice = False
        hooks.register(self)

    @contextlib.contextmanager
    def warming_up(self) -> Iterator[Callable[[str], int]]:
        if self._mode == "master":
            self._runner = loops.Runner(asyncio.SelectorEventLoop)
            self.run(SharedStartup(self._app, self._state).start())
        yield (lambda _: 200) if self._skips_warm_up else self._warm_up
        if self._mode == "master":
            # The shared startup is suspended in one, if it is a context manager.
            self.shut_down(generators=False)
        elif self._runner and not self._sharing.fork_point:
            with self._sharing.watch.unheard():
                backlog.wait(self.idle, self._patience)
                self._sharing.adapters.search()
                self.run(self._sharing.adapters.close_idle_connections_of_loop())

    def _warm_up(self, target: str) -> int:
        """An app may count on its startup before any request."""
        if not self._runner:
            with self._sharing.watch.starting_up(is_load_over=False):
                self._start()
            backlog.note_start(is_load=True)
        scope = self._server.warm_up_scope(target)
        scope["state"].update(self._state)
        status = self.run(warm_up.request(self._app, scope))
        return status if isinstance(status, int) and 100 <= status < 1000 else 500

    def worker_ready(self, worker: hooks.Worker) -> None:
        self._gives_advice = worker.number == 0 and worker.pid != self._imported_in

    def _start(self) -> None:
        """Make the loop, and run the app's startup."""
        before = anonymous_bytes()
        self._stop, self._runner = Stop(), loops.Runner(self._worker_loop)
        if self._mode in ("auto", "on"):
            lifespan = TaskLifespan(self._app, self._state, required=self._mode == "on")
            try:
                self.run(lifespan.start())
            except BaseException:
                self.shut_down()
                raise
            self._lifespan = lifespan
        self._startup_s_tasks = self._runner.run(_begun_tasks())
        taken = anonymous_bytes() - before
        if self._gives_advice and taken >= _WORTH_SHARING:
            _native.log_private_startup(taken >> 20)

    def serve(self, io: _native.IoThread, on_started: Callable[[], None]) -> refork.Loop | None:
        if not self._runner:
            watching = self._sharing.watch.starting_up(is_load_over=True)
            with watching if refork.is_enabled() else contextlib.nullcontext():
                self._start()
        assert self._stop
        stop = self._stop.resume()
        on_started()
        dispatcher = self._server.start(io)
        try:
            self.run(Server(self._app, self._state, dispatcher, stop.announce).serve())
        except BaseException:
            self.shut_down()
            raise
        if refork.is_enabled() and dispatcher.has_ended() and not stop.should_exit:
            return self
        if self._has_reforks:
            _native.rule_out_reforks("the app has been told that its worker stops")
        self.shut_down()
        return None

    def run(self, main: Coroutine[Any, Any, object]) -> object:
        assert self._runner
        return self._runner.run(main)

    def idle(self, seconds: float) -> None:
        self.run(asyncio.sleep(seconds))

    async def _finish_tasks(self, but: set[asyncio.Task[Any]]) -> None:
        """A worker that leaves only to save memory should cost the app none of its jobs."""
        deadline = time.monotonic() + self._patience * _SHARE_FOR_TASKS
        while backlog.is_any_busy(loops.other_tasks() - but) and time.monotonic() < deadline:
            if _native.was_interrupted():
                break
            await asyncio.sleep(0.1)

    def shut_down(self, *, generators: bool = True) -> None:
        """Run the app's shutdown, and close the loop."""
        lifespan, self._lifespan = self._lifespan, None
        if self._stop:
            self._stop.withdraw()
            if self._startup_s_tasks is not None and not self._stop.should_exit:
                self.run(self._finish_tasks(self._startup_s_tasks))
        try:
            if lifespan:
                self.run(lifespan.stop())
        finally:
            runner, self._runner = self._runner, None
            if runner:
                runner.close(generators=generators)


async def _begun_tasks() -> set[asyncio.Task[Any]]:
    # They may not have begun their own yet.
    await asyncio.sleep(0)
    return loops.other_tasks()


def _as_asgi_3(app: Any, options: _native.Options) -> Any:
    async def call_twice(scope: Any, receive: Any, send: Any) -> None:
        await app(scope)(receive, send)

    return call_twice if options.interface == "asgi2" else app
