"""gunicorn's hooks, each called at its moment in the life of a master or a worker."""

import functools
import os
from collections.abc import Callable
from typing import Any

from coldfork import _native
from coldfork._fork.explanation import ForkPoint
from coldfork._fork.inventory import Place
from coldfork._gunicorn import asgi, beginning, config, keeper, logs, prometheus, rotation, staleness, wsgi
from coldfork._gunicorn.arbiter import Server, Worker
from coldfork._gunicorn.config import Config
from coldfork._gunicorn.notes import Notes
from coldfork._gunicorn.statsd import Statsd
from coldfork._host import hooks, load
from coldfork._host.lifecycle import StartUp


class GunicornHooks(hooks.Hooks):
    def __init__(self, server: Server, process: _native.Process) -> None:
        self._server = server
        self._notes = Notes(process.take_notes())
        self._settings = staleness.of_settings(process.options)
        # As they were before `raw_env`.
        self._variables = dict(os.environ)
        # The keeper, if it is to call `on_exit`.
        self._exits_in: int | None = None
        self._by_number: dict[int, Worker] = {}
        # In a master, the last one to be forked.
        self._worker: Worker | None = None
        self._follow(process)

    def _follow(self, process: _native.Process) -> None:
        self._cfg = self._server.cfg
        self._generation, self._is_proxy = process.generation, process.options.is_proxy
        self._master_pid = os.getpid()
        # The host does more for a moment that has a hook, so those with none are switched off.
        for name, moment in ("worker_int", "worker_interrupted"), ("worker_abort", "worker_aborted"):
            vars(self).pop(moment, None)
            if getattr(self._cfg, name) is None:
                setattr(self, moment, getattr(hooks.Hooks(), moment))

    def _call(self, name: str, *arguments: object) -> None:
        if hook := getattr(self._cfg, name):
            rotation.follow()
            hook(*arguments)

    def before_load(self) -> None:
        if statsd := self._server.statsd:
            statsd.close()
        counts = self._cfg.statsd_host and type(self._server.log) is logs.Log
        self._server.statsd = Statsd(self._cfg) if counts else None

    def prepares_workers(self) -> bool:
        names = "pre_fork", "post_fork", "post_worker_init", "pre_request"
        return any(getattr(self._cfg, name) for name in names)

    def fork_point(self) -> ForkPoint | None:
        """Under gunicorn they come before the import, which may count on what they set or patch."""
        for name in "post_fork", "pre_fork":
            if hook := getattr(self._cfg, name):
                code = getattr(hook, "__code__", None)
                place = (
                    Place(code.co_filename, code.co_firstlineno) if code else Place("gunicorn's settings", 1)
                )
                later = "do its work in post_worker_init, " if name == "post_fork" else "remove it, "
                help = f"If the import does not need it, {later}or set preload_app = True"
                return ForkPoint(place, f"{name} comes before the import, as under gunicorn", help)
        return None

    def after_load(self, app: Any) -> None:
        self._server.app.callable = app

    def master_ready(self) -> None:
        if self._generation > 1:
            self._call("on_reload", self._server)

    def start_up(
        self, process: _native.Process, ready_keeper: Callable[[], Callable[[], object]]
    ) -> _native.Process:
        """A `StartUp`."""
        cfg, server = self._cfg, self._server
        keeper.end_predecessor(None if cfg.preload_app else functools.partial(load.resolve, cfg.wsgi_app))
        self._note_number_of_workers(cfg.workers)
        if not beginning.needs_keeper(cfg):
            return process
        on_exit = functools.partial(self._call, "on_exit", server) if cfg.on_exit else None
        self._exits_in = os.getpid() if on_exit else None
        this = keeper.Keeper(self._settings, on_exit)
        server.read_from(self._notes)
        for name in beginning.STARTUP_HOOKS:
            self._call(name, server)
        master = this.run(process, self._begin_again, ready_keeper())
        server.read_from(None)
        self._follow(master)
        if master is not process:
            self._note_number_of_workers(self._cfg.workers)
        return master

    def _begin_again(self, process: _native.Process) -> None:
        """In a fork of the keeper that has read the settings."""
        cfg = beginning.read_settings(process)
        beginning.as_master(process, cfg, self._server.log)
        self._server.configure(cfg, process.listeners)
        for name in self._cfg.env:
            os.environ.pop(name, None)
            os.environ.update({name: self._variables[name]} if name in self._variables else {})

    def _note_number_of_workers(self, number: int) -> None:
        with self._notes.edit() as notes:
            before, notes["num_workers"] = notes.get("num_workers"), number
        self._server.most_workers = number
        self._call("nworkers_changed", self._server, number, before)

    def predecessor_left(self) -> None:
        # A master that was killed has reaped none of its workers.
        with self._notes.edit() as notes:
            workers = notes.get("workers", {})
            orphans = {
                pid: age for pid, (generation, age) in workers.items() if generation < self._generation
            }
        for pid, age in orphans.items():
            self._server.WORKERS[int(pid)] = Worker(self._server, age, int(pid))
            self.worker_reaped(int(pid))

    def before_fork(self, number: int) -> None:
        if self._master_pid != os.getpid():
            # This master was a worker, and those were its siblings.
            self._master_pid = os.getpid()
            self._server.WORKERS.clear()
        if number >= self._server.most_workers:
            self._note_number_of_workers(number + 1)
        # Under gunicorn it would have gone by now, and a hook may hand out its id or its GPU again.
        if replaced := self._by_number.get(number):
            replaced.note_stop()
        with self._notes.edit() as notes:
            self._server.worker_age = notes["age"] = notes.get("age", 0) + 1
        self._worker = self._by_number[number] = Worker(self._server, self._server.worker_age)
        self._call("pre_fork", self._server, self._worker)

    def worker_forked(self, pid: int) -> None:
        assert self._worker
        self._worker.pid = pid
        self._server.WORKERS[pid] = self._worker
        with self._notes.edit() as notes:
            notes.setdefault("workers", {})[str(pid)] = self._generation, self._worker.age
        self._count_workers()

    def worker_reaped(self, pid: int) -> None:
        with self._notes.edit() as notes:
            notes.get("workers", {}).pop(str(pid), None)
        if worker := self._server.WORKERS.pop(pid, None):
            worker.note_stop()
            self._count_workers()
            self._call("child_exit", self._server, worker)

    def _count_workers(self) -> None:
        if statsd := self._server.statsd:
            with self._notes.edit() as notes:
                statsd.count_workers(len(notes["workers"]))

    def server_stopped(self) -> None:
        if not (self._exits_in and os.path.exists(f"/proc/{self._exits_in}")):
            self._call("on_exit", self._server)

    def master_exit(self) -> None:
        prometheus.forget_master()

    def after_fork(self, worker: hooks.Worker) -> None:
        if self._worker is None:
            # This process began the load, and was never forked.
            with self._notes.edit() as notes:
                self._worker = Worker(self._server, notes["workers"][str(worker.pid)][1])
        self._worker.pid = worker.pid
        self._server.this_worker = None
        self._call("post_fork", self._server, self._worker)

    def worker_ready(self, worker: hooks.Worker) -> None:
        assert self._worker
        self._worker.wsgi = self._server.app.callable
        self._call("post_worker_init", self._worker)
        self._worker.booted, self._server.this_worker = True, self._worker

    def worker_interrupted(self, worker: hooks.Worker) -> None:
        assert self._worker
        self._worker.note_stop()
        self._call("worker_int", self._worker)

    def worker_aborted(self, worker: hooks.Worker) -> None:
        assert self._worker
        self._worker.note_stop()
        self._worker.aborted = True
        self._call("worker_abort", self._worker)

    def worker_exit(self, worker: hooks.Worker) -> None:
        assert self._worker
        self._worker.note_stop()
        self._call("worker_exit", self._server, self._worker)

    def before_refork(self) -> None:
        self._call("pre_fork", self._server, self._worker)

    def wrap_wsgi(self, app: Any) -> Any:
        return wsgi.wrap(app, self._server, self._is_proxy)

    def wrap_asgi(self, app: Any) -> Any:
        return asgi.wrap(app, self._server)


def begin(process: _native.Process, cfg: Config) -> StartUp:
    """Begin as a master, and register the hooks."""
    log = beginning.as_master(process, cfg)
    # gunicorn takes a body of any size, and its settings have no way to say so.
    if config.is_in_use and process.generation == 1 and (limit := process.options.default_body_limit):
        _native.log_info(
            f"unlike gunicorn, coldfork refuses a request's body of more than {limit >> 20} MiB",
            "if the app takes larger uploads, raise --max-body-size",
        )
    ours = GunicornHooks(Server(cfg, log, process.supervisor_pid, process.listeners), process)
    hooks.register(ours)
    return ours.start_up
