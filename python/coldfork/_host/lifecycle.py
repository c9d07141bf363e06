"""The order of things, in a master and in each process that comes of it.

    load ─▶ freeze ─▶ fork ─▶ the rest of the load ─▶ serve ─▶ exit
              ▲                                         │
              └──────────────── refork ─────────────────┘

A fork returns in the worker, so the same call runs on from one role into the next.
"""

import atexit
import contextlib
import functools
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import NoReturn, Protocol

from coldfork import _native
from coldfork._asgi import import_loop
from coldfork._errors import describe
from coldfork._fork import head_start, multiprocess, patches, scratch
from coldfork._fork.patches import Span
from coldfork._fork.sharing import Fill, Sharing, clean_up
from coldfork._freeze import buffered, lazy_imports
from coldfork._freeze.modes import Mode
from coldfork._host import hooks, load, refork, signals, worker
from coldfork._host.hooks import Hooks
from coldfork._native import Duty
from coldfork._uvicorn import options as uvicorn

# The first call imports and fills caches. The rest let the interpreter specialise its bytecode, which
# it does in place, and on some versions only at the eighth call.
_WARM_UP_CALLS = 10
# The seconds for which exit handlers may hold up the news of a failure.
_TIME_TO_CLEAN_UP = 3


class Application(Protocol):
    """An imported app, with the server's side of its protocol."""

    def warming_up(self) -> contextlib.AbstractContextManager[Callable[[str], int]]:
        """Within, a GET with no client can be made, which returns its status."""

    def serve(self, io: _native.IoThread, on_started: Callable[[], None]) -> refork.Loop | None:
        """Start the app and then `io`, and answer until that has ended. Leave no thread of the server's.

        If the worker may be promoted, an app that has a shutdown returns without it.
        """


StartUp = Callable[[_native.Process, Callable[[], Callable[[], object]]], _native.Process]
"""Runs what a server runs only once. That may make a keeper of this process, and then it returns in each
master, with that one's process. The function readies a keeper for its forks, and returns its last step."""


class Life:
    def __init__(
        self,
        process: _native.Process,
        adapt: Callable[[Callable[..., object], _native.Options, Sharing], Application],
        start_up: StartUp | None,
    ) -> None:
        self._adapt, self._start_up = adapt, start_up
        self._is_worker = self._is_load_kept = False
        self._clean_up: Callable[[], object] = multiprocess.end
        self._unfinished: Callable[[], None] | None = None
        self._take(process)

    def _take(self, process: _native.Process) -> None:
        self._process, self._options = process, process.options
        # With no app in the master, a freeze would have nothing to keep shared.
        is_bare = self._options.preload is False and self._options.mode != "disabled"
        self._mode = Mode("enabled" if is_bare else self._options.mode)

    def run(self) -> NoReturn:
        app = self._load()
        if not self._is_worker:
            self._fork_workers(is_warm=bool(self._options.warm_up))
        while self._promote(loop := self._serve(app)):
            # Its new workers inherit what it has yet to write. If it has none, that is still its own.
            self._unfinished = functools.partial(self._finish, loop)
            self._fork_workers(is_warm=True)
        if loop:
            with self._or_fail("cannot run the app in a worker"):
                loop.shut_down()
        self._process.leave(self._finish)

    def _finish(self, loop: refork.Loop | None = None) -> None:
        self._sharing.carrier.release()
        if loop:
            loop.shut_down()
        # The master is still suspended in a shared startup, with whatever that has made.
        is_lent = self._options.lifespan == "master" and not self._sharing.fork_point
        worker.finish(
            owns_inherited=not (is_lent or self._sharing.is_vouched_for), is_frozen=self._mode.freezes
        )

    # The load. It may become a worker's at any point from `begin` on.

    def _load(self) -> Application:
        with self._or_fail(f"cannot load {self._options.app}"):
            self._enter()
            # gunicorn starts up before the import, unless it preloads. Hooks are written for that order.
            if not self._options.preload:
                self._start_server()
        options, name = self._options, self._options.app
        with self._or_fail(f"cannot load {name}"):
            signals.interrupt_load_at_stop()
            if options.interface == "gevent":
                load.import_module("gevent", "pip install gevent")
                from coldfork._green import hub

                hub.begin(options)
            has_hooks = bool(options.pre_fork or options.post_fork)
            self._sharing = sharing = Sharing(
                self, generation=self._process.generation, workers=options.workers, has_hooks=has_hooks
            )
            if options.preload is False:
                _native.rule_out_reforks("--no-preload says that the app cannot be forked")
                with self._or_fail("cannot load a hook"):
                    hooks.register_master_flags(options.pre_fork)
                self.fork_midway()
            else:
                forced = None if options.preload else hooks.needed_before_load()
                sharing.begin(is_vouched_for=bool(options.preload), forced=forced)
            found = self._import(name)
            hooks.call(Hooks.after_load, found)
            if options.preload:
                with sharing.watch.unheard():
                    self._start_server()
                options = self._options
            app = self._adapt(found, options, sharing)
            with self._or_fail("cannot load a hook"):
                hooks.register_worker_flags(options.post_fork, options.worker_exit)
                if not self._is_worker:
                    hooks.register_master_flags(options.pre_fork)
            lazy_imports.resolve()
            with load.refusing_green_threads(options.interface):
                self._warm_up(app)
        with self._or_fail("cannot prepare the app for a fork"):
            sharing.settle()
            if not (self._is_worker or self._is_load_kept or has_hooks or hooks.prepare_workers()):
                head_start.take(found, options, sharing, self._process.name_heir)
            self._end_load()
        return app

    def _import(self, name: str) -> Callable[..., object]:
        is_running = uvicorn.imports_on_loop(self._options) != self._sharing.has_started_over
        with self._sharing.watch.unheard():
            import_loop.begin(is_running=is_running)
        try:
            with load.refusing_green_threads(self._options.interface):
                return load.resolve(name)
        except Exception as error:
            if not import_loop.suits(error):
                self._sharing.start_over()
                error.args = (f"{error}\nhelp: do that in the app's lifespan",)
            raise
        finally:
            with self._sharing.watch.unheard():
                import_loop.end()

    def _enter(self) -> None:
        load.enter(self._options.chdir, self._options.pythonpath, self._options.env)
        hooks.call(Hooks.before_load)

    def _start_server(self) -> None:
        if (
            self._start_up
            and (process := self._start_up(self._process, self._keep_load)) is not self._process
        ):
            self._take(process)
            self._enter()

    def _keep_load(self) -> Callable[[], object]:
        if not self._options.preload:
            return multiprocess.end
        self._is_load_kept = True
        self._sharing.settle()
        patches.end(Span.LOAD)
        remove_scratch = scratch.claim()
        # Or each master's freeze would copy the whole heap away from the keeper.
        self._mode.freeze(is_warm=False, midway=True)
        return remove_scratch

    def _warm_up(self, app: Application) -> None:
        with self._sharing.watch.unheard():
            self._sharing.before_warm_up(
                is_asked=bool(self._options.warm_up) or self._options.lifespan == "master"
            )
        with app.warming_up() as get:
            for target in self._options.warm_up:
                statuses = (get(target) for _ in range(_WARM_UP_CALLS))
                if failure := next((it for it in statuses if it >= 400), None):
                    _native.log_failed_warm_up(target, failure)

    def _end_load(self) -> None:
        sharing = self._sharing
        if point := sharing.fork_point:
            size = sharing.conclude()
            self._process.report_fork_point(
                point.place, reason=point.reason, help=point.help, private_bytes=size
            )
        sharing.pinned.close()
        sharing.watch.forget()
        if sharing.is_vouched_for and not self._is_load_kept:
            self._clean_up = functools.partial(_end_vouched_load, scratch.claim())
        if self._is_worker:
            self._mode.after_load()
        if self._options.reforks and not _native.reforks_ruled_out_by():
            refork.enable()
        patches.end(Span.LOAD, *([] if refork.is_enabled() else [Span.LAST_FORK]))

    def fork_midway(self, first_worker: Fill | None = None) -> None:
        self._process.leave_load_to_workers()
        import_loop.pause()
        self._fork_workers(is_warm=False, midway=True, first_worker=first_worker)
        import_loop.resume()

    def give_way(self, master_pid: int) -> NoReturn:
        self._process.hand_over(master_pid, stays=False)
        while True:
            signal.pause()

    def become_worker(self, master_pid: int, vacancy: Callable[[], tuple[int, int]]) -> None:
        self._process.hand_over(master_pid, stays=True)
        slot, number = vacancy()
        _native.withdraw_stop_handlers()
        self._process.fill(slot, number)
        worker.adopt_parent(master_pid)
        self._start_worker(number, self._sharing.adapters.restart)

    def try_hooks(self) -> None:
        hooks.try_flags(hooks.Worker(0, self._process.generation, os.getpid()))

    # A master.

    def _fork_workers(self, *, is_warm: bool, midway: bool = False, first_worker: Fill | None = None) -> None:
        """Returns in each new worker."""
        with self._or_fail("cannot prepare the app for a fork"):
            self._sharing.carrier.settle()
            if not refork.has_promoted():
                hooks.call(Hooks.master_ready)
            self._sharing.renewal.note_logs()
            self._mode.freeze(is_warm=is_warm, midway=midway)
            _native.withdraw_stop_handlers()
            self._process.announce(self._mode.name)
        while True:
            self._sharing.renewal.rest()
            duty = self._process.next_duty()
            _native.carry.watch(True)
            match duty:
                case Duty.Fork(slot=slot, worker=number):
                    if self._fork(slot, number, first_worker):
                        return self._start_worker(number, self._sharing.renewal.finish)
                    first_worker = None
                case Duty.WorkerExited(pid=pid):
                    _call_in_master("after a worker's exit", Hooks.worker_reaped, pid)
                case Duty.PredecessorLeft():
                    _call_in_master("after a reload", Hooks.predecessor_left)
                case Duty.Leave(is_last=is_last):
                    self._leave_as_master(is_last)

    def _fork(self, slot: int, number: int, fill: Fill | None) -> bool:
        """Returns whether this is the new worker."""
        try:
            hooks.call(Hooks.before_fork, number)
            self._sharing.adapters.close_new_connections(self._sharing.survey)
        except BaseException as error:
            self._process.decline(slot, number, "the --pre-fork hook failed", describe(error))
            return False
        if fill:
            fill(slot, number, functools.partial(_call_in_master, "after a fork", Hooks.worker_forked))
            return False
        pid = self._sharing.renewal.fork(functools.partial(self._process.fork, slot, number))
        if pid is not None:
            self._unfinished = None
        if pid:
            _call_in_master("after a fork", Hooks.worker_forked, pid)
        return pid == 0

    def _leave_as_master(self, is_last: bool) -> NoReturn:
        if is_last:
            _call_in_master("at the stop", Hooks.server_stopped)
        _call_in_master("as the master left", Hooks.master_exit)
        try:
            (self._unfinished or self._clean_up)()
        except BaseException as error:
            _native.log_error(f"the master failed as it left\n{describe(error)}")
        buffered.flush_all()
        self._process.leave_as_master()

    # A worker.

    def _start_worker(self, number: int, renew: Callable[[], object]) -> None:
        self._is_worker, self._clean_up = True, multiprocess.end
        with self._or_fail("cannot start the app in a worker"):
            self._timer = self._mode.time_collections()
            self._process.watch_stacks(worker.handle_abort)
            signals.guard()
            renew()
            if self._options.reforks:
                refork.after_fork(self._sharing)
            with refork.calling_hooks(self._sharing):
                worker.start(hooks.Worker(number, self._process.generation, os.getpid()))

    def _serve(self, app: Application) -> refork.Loop | None:
        with self._or_fail("cannot start the app in a worker"), refork.calling_hooks(self._sharing):
            worker.ready()
        with self._or_fail("cannot run the app in a worker"):
            on_interrupt = worker.interrupted if hooks.exist_for(Hooks.worker_interrupted) else None
            io = self._process.io_thread(self._timer, on_interrupt)
            loop = app.serve(io, self._on_started)
            io.join()
        return loop

    def _on_started(self) -> None:
        if refork.is_enabled():
            refork.on_started()
        if self._sharing.has_lost_claim or self._sharing.holds_claim():
            self._process.report_claim(is_lost=self._sharing.has_lost_claim)

    def _promote(self, loop: refork.Loop | None) -> bool:
        """Returns whether this worker, which has drained, has become a master."""
        patience, has_lingered = self._options.graceful_timeout, self._process.lingers()
        if (descriptors := self._process.await_promotion()) is None:
            with self._or_fail("cannot run the app in a worker"):
                if has_lingered:
                    refork.before_leaving(self._sharing, loop, patience, self._process.beat)
            return False
        try:
            self._sharing.renewal.pass_over(descriptors)
            refusal = refork.prepare(self._sharing, loop, descriptors, patience, worker.stop)
        except BaseException as error:
            refusal = f"cannot prepare the app for a fork: {describe(error)}"
        if refusal := _native.reforks_ruled_out_by() or refusal:
            self._sharing.carrier.release()
            self._process.refuse_promotion(refusal)
            return False
        self._process.promote()
        self._is_worker = False
        return True

    @contextlib.contextmanager
    def _or_fail(self, what: str) -> Iterator[None]:
        """An error within ends this process, and never reaches the app's code below it."""
        try:
            yield
        except GeneratorExit:
            raise  # This very generator is being finalized, by a process on its way out.
        except BaseException as error:
            if sharing := getattr(self, "_sharing", None):
                sharing.end_rehearsal(has_failed=True)
            fail = functools.partial(self._process.fail, what, describe(error))
            # As at any exit. The load may have made something that its handlers remove.
            if not (self._is_worker and sharing and sharing.is_vouched_for):
                with contextlib.suppress(RuntimeError):
                    threading.Timer(_TIME_TO_CLEAN_UP, fail).start()
                clean_up()
            fail()


def _call_in_master(when: str, moment: Callable[..., None], *arguments: object) -> None:
    try:
        hooks.call(moment, *arguments)
    except BaseException as error:
        _native.log_error(f"a hook failed {when}\n{describe(error)}")


def _end_vouched_load(remove_scratch: Callable[[], None]) -> None:
    """Its threads have run in the master, which therefore exits as gunicorn's does."""
    atexit._run_exitfuncs()
    remove_scratch()
