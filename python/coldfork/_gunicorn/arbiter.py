"""The `server` and `worker` arguments of gunicorn's hooks. Hooks may add attributes to either."""

import contextlib
import errno
import os
import signal
import socket
import sys
from typing import Any

from coldfork._gunicorn.config import Config, split_address, warn
from coldfork._gunicorn.notes import Notes
from coldfork._gunicorn.statsd import Statsd
from coldfork._host import load


class Application:
    """`server.app` and `worker.app`."""

    def __init__(self, cfg: Config) -> None:
        self.cfg = cfg
        self.app_uri: str = cfg.wsgi_app
        self.callable: Any = None

    def wsgi(self) -> Any:
        """The app, which is imported now if it has not been."""
        if self.callable is None:
            self.callable = load.resolve(self.app_uri)
        return self.callable

    load = wsgi

    def chdir(self) -> None:
        os.chdir(self.cfg.chdir)


class _Borrowed(socket.socket):
    """The descriptor is the server's to close."""

    def close(self) -> None:
        self.detach()

    __del__ = close


class Listener:
    """A socket that the server listens on. It has the methods of one."""

    def __init__(self, address: str, descriptor: int, scheme: str) -> None:
        self._descriptor, self._file = descriptor, os.fstat(descriptor)
        self.cfg_addr = split_address(address, 0)
        self._url = address if address.startswith("unix:") else f"{scheme}://{address}"

    @property
    def sock(self) -> socket.socket:
        # A copy of the descriptor would keep the port open after a reload has given it up.
        if not os.path.samestat(os.fstat(self._descriptor), self._file):
            raise OSError(errno.EBADF, "this process no longer listens")
        return _Borrowed(fileno=self._descriptor)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.sock, name)

    def getsockname(self) -> str | tuple[str, int]:
        return self.cfg_addr

    def __str__(self) -> str:
        return self._url


class Server:
    """What gunicorn calls its arbiter. Its `pid` is the supervisor's, which takes the signals."""

    def __init__(self, cfg: Config, log: Any, pid: int, listeners: list[tuple[str, int]]) -> None:
        self.log = log
        self.pid = pid
        self.app = Application(cfg)
        self.worker_age = 0
        self.master_name = "Master"
        self.statsd: Statsd | None = None
        # In a worker, once it is ready for requests.
        self.this_worker: Worker | None = None
        self.configure(cfg, listeners)

    def configure(self, cfg: Config, listeners: list[tuple[str, int]]) -> None:
        """Set all that a reload may change. What hooks have added stays."""
        self.cfg = self.app.cfg = cfg
        if self.app.app_uri != cfg.wsgi_app:
            self.app.app_uri, self.app.callable = cfg.wsgi_app, None
        self.address = cfg.address
        self.proc_name: str = cfg.proc_name
        self.timeout: float = cfg.timeout
        self.most_workers: int = cfg.workers
        self.LISTENERS = [Listener(*it, "https" if cfg.is_ssl else "http") for it in listeners]
        self.read_from(None)

    def read_from(self, notes: Notes | None) -> None:
        """The keeper forks no worker, so its threads learn of them from the masters' notes."""
        self._notes = notes
        self._workers: dict[int, Worker] = {}

    @property
    def WORKERS(self) -> "dict[int, Worker]":
        if self._notes:
            ages = {int(pid): age for pid, (_, age) in self._notes.read().get("workers", {}).items()}
            self._workers = {it: self._workers.get(it) or Worker(self, age, it) for it, age in ages.items()}
        return self._workers

    @property
    def num_workers(self) -> int:
        return int(self._notes.read()["num_workers"]) if self._notes else self.most_workers

    @num_workers.setter
    def num_workers(self, _: int) -> None:
        warn("a hook set server.num_workers, which has no effect", "send TTIN or TTOU to server.pid")

    def kill_worker(self, pid: int, number: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)

    def kill_workers(self, number: int) -> None:
        for pid in list(self.WORKERS):
            self.kill_worker(pid, number)

    def halt(self, reason: str | None = None, exit_status: int = 0) -> None:
        self.log.error("a hook stops the server: %s", reason or f"status {exit_status}")
        os.kill(self.pid, signal.SIGTERM)


class Worker:
    """One object serves all of a worker's hooks, so `pre_fork` can leave something for the others."""

    def __init__(self, server: Server, age: int, pid: int | str = "[booting]") -> None:
        self.age = age
        self.pid = pid
        self.ppid = server.pid
        self.app = server.app
        self.cfg = server.cfg
        self.log = server.log
        self.sockets = server.LISTENERS
        self.timeout = server.timeout / 2
        self.max_requests: int = server.cfg.max_requests or sys.maxsize
        self.nr = 0
        self.booted = False
        self.aborted = False
        self.wsgi: Any = None
        self._is_alive = True

    @property
    def alive(self) -> bool:
        """A hook sets this to false to have the worker finish its requests, and be replaced."""
        return self._is_alive

    @alive.setter
    def alive(self, is_alive: bool) -> None:
        if self._is_alive and not is_alive and isinstance(self.pid, int):
            os.kill(self.pid, signal.SIGTERM)
        self._is_alive = is_alive

    def handle_exit(self, *_: object) -> None:
        self.alive = False

    def note_stop(self) -> None:
        self._is_alive = False

    def notify(self) -> None:
        """The I/O thread keeps the heartbeat."""

    def __str__(self) -> str:
        return f"<Worker {self.pid}>"
