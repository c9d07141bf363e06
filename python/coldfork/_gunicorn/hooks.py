"""gunicorn's hooks, each called at its moment in the life of a master or a worker."""

import os
import signal
from collections.abc import Callable, Iterable
from datetime import timedelta
from typing import Any

from coldfork import _native
from coldfork._gunicorn import config, logs, prometheus, requests
from coldfork._gunicorn.arbiter import Server, Worker
from coldfork._gunicorn.config import Config
from coldfork._gunicorn.notes import Notes
from coldfork._gunicorn.startup import Startup
from coldfork._gunicorn.statsd import Statsd
from coldfork._host import hooks


class GunicornHooks(hooks.Hooks):
    def __init__(
        self,
        cfg: Config,
        supervisor_pid: int,
        generation: int,
        addresses: list[str],
        notes: Notes,
        is_proxy: Callable[[str], bool],
        is_preloaded: bool,
    ) -> None:
        self._cfg = cfg
        self._generation = generation
        self._notes = notes
        self._is_proxy = is_proxy
        self._is_preloaded = is_preloaded
        self._server = Server(cfg, None, supervisor_pid, addresses)
        self._startup = Startup(self._server, notes, generation)
        self._master_pid = os.getpid()
        self._statsd: Statsd | None = None
        self._logs_requests = False
        self._by_number: dict[int, Worker] = {}
        # In a master, the last one to be forked.
        self._worker: Worker | None = None
        # The host does more for a moment that has a hook, so those with none are switched off.
        for name, moment in ("worker_int", "worker_interrupted"), ("worker_abort", "worker_aborted"):
            if getattr(cfg, name) is None:
                setattr(self, moment, getattr(hooks.Hooks(), moment))

    def _call(self, name: str, *arguments: object) -> None:
        if hook := getattr(self._cfg, name):
            hook(*arguments)

    # gunicorn starts up before the import, unless it preloads. Hooks are written for that order.
    def before_load(self) -> None:
        self._server.log = logs.open_log(self._cfg)
        if self._cfg.statsd_host and type(self._server.log) is logs.Log:
            self._statsd = Statsd(self._cfg)
        if not self._cfg.preload_app:
            self._start_up()

    def after_load(self, app: Any) -> None:
        self._server.app.callable = app

    def master_ready(self) -> None:
        if self._cfg.preload_app:
            self._start_up()
        if self._generation > 1:
            self._call("on_reload", self._server)

    def _start_up(self) -> None:
        self._note_number_of_workers(self._cfg.workers)
        self._startup.run("on_starting")
        self._startup.run("when_ready")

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
            self._server.WORKERS[int(pid)] = worker = Worker(self._server, age)
            worker.pid = int(pid)
            self.worker_reaped(worker.pid)
        files = prometheus.files()
        self._startup.run_waiting()
        if files - prometheus.files():
            self._server.log.info("replacing the workers, as a hook has removed their metrics files")
            self._server.kill_workers(signal.SIGTERM)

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
        if self._statsd:
            with self._notes.edit() as notes:
                self._statsd.count_workers(len(notes["workers"]))

    def server_stopped(self) -> None:
        self._call("on_exit", self._server)

    def master_exit(self) -> None:
        prometheus.forget_master()

    def after_fork(self, worker: hooks.Worker) -> None:
        assert self._worker
        self._worker.pid = worker.pid
        variables = dict(os.environ) if self._is_first_to_miss_the_import() else None
        self._call("post_fork", self._server, self._worker)
        if variables is not None and (
            changed := {name for name, _ in os.environ.items() ^ variables.items()}
        ):
            config.warn(
                f"post_fork has set {', '.join(sorted(changed))} after the import, not before it",
                "if the app reads that as it is imported, set preload_app = False. If not, set it to True",
            )

    def _is_first_to_miss_the_import(self) -> bool:
        is_first = self._worker is not None and self._worker.age == 1
        return (
            is_first and self._is_preloaded and not self._cfg.preload_app and self._cfg.post_fork is not None
        )

    def worker_ready(self, worker: hooks.Worker) -> None:
        assert self._worker
        self._worker.wsgi = self._server.app.callable
        self._call("post_worker_init", self._worker)
        self._worker.booted = True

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
        """An app that has no use for any of it is called with nothing in between."""
        cfg = self._cfg
        self._logs_requests = logs.needs_python(self._server.log)
        if self._logs_requests:
            _native.take_over_access_log()
        is_observed = self._logs_requests or self._statsd or cfg.pre_request or cfg.post_request
        has_own_schemes = cfg.secure_scheme_headers is not None
        if not (is_observed or has_own_schemes or cfg.post_worker_init):
            return app

        def serve(environ: requests.Environ, start_response: Any) -> Any:
            worker = self._worker
            if worker is None or not worker.booted:
                return app(environ, start_response)  # A warm-up.
            if has_own_schemes:
                environ["wsgi.url_scheme"] = self._scheme(environ)
            worker.nr += 1
            # `post_worker_init` may have put a middleware in `worker.wsgi`.
            return (
                self._observe(worker, environ, start_response)
                if is_observed
                else worker.wsgi(environ, start_response)
            )

        return serve

    def _scheme(self, environ: requests.Environ) -> str:
        verdicts = {
            environ[key] == secure
            for name, secure in self._cfg.secure_scheme_headers.items()
            if (key := f"HTTP_{name.replace('-', '_')}") in environ
        }
        if verdicts and self._is_proxy(environ["REMOTE_ADDR"]):
            return "https" if verdicts == {True} else "http"
        return "https" if self._cfg.is_ssl else "http"

    def _observe(self, worker: Worker, environ: requests.Environ, start_response: Any) -> Iterable[bytes]:
        req, log = requests.Request(environ), self._server.log

        def app(environ: requests.Environ, start_response: Any) -> Any:
            if self._cfg.pre_request:
                self._cfg.pre_request(worker, req)
                req.apply_headers(environ)
            return worker.wsgi(environ, start_response)

        def finished(resp: requests.Response, took: timedelta) -> None:
            try:
                if self._logs_requests:
                    log.access(resp, req, environ, took)
                if self._statsd:
                    self._statsd.count_request(resp.status_code or 500, took)
                self._call("post_request", worker, req, environ, resp)
            except Exception:
                log.exception("post_request, or the access log, failed")

        return requests.observe(app, req, environ, start_response, finished)


class _Loggers(hooks.Hooks):
    """All that a server with no gunicorn settings needs."""

    def __init__(self, cfg: Config) -> None:
        self._cfg = cfg

    def before_load(self) -> None:
        logs.Log(self._cfg)


def register(
    names: list[str],
    in_effect: dict[str, Any],
    *,
    supervisor_pid: int,
    generation: int,
    addresses: list[str],
    take_notes: Callable[[], int],
    is_proxy: Callable[[str], bool],
    is_preloaded: bool,
) -> None:
    """Call in a master, before the load. `in_effect` has the settings that other sources may overrule."""
    cfg = Config(names, in_effect)
    if not config.said and not cfg.accesslog:
        return hooks.register(_Loggers(cfg))
    if cfg.capture_output and cfg.errorlog != "-":
        logs.capture_output(cfg.errorlog)
    notes = Notes(take_notes())
    hooks.register(GunicornHooks(cfg, supervisor_pid, generation, addresses, notes, is_proxy, is_preloaded))
