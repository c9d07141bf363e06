"""The moments at which a user's code can join in the life of a master or a worker."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec

from coldfork._host.load import find

if TYPE_CHECKING:
    from coldfork._fork.explanation import ForkPoint

P = ParamSpec("P")


@dataclass(frozen=True)
class Worker:
    """A worker of `coldfork serve`. The `--post-fork` and `--worker-exit` hooks are given one."""

    number: int
    """From zero. A replacement takes the number of the worker that it replaces."""

    generation: int
    """From one. Each reload starts a new generation."""

    pid: int


class Hooks:
    """Override some of these, and `register` an instance before the load.

    They run on the main thread, unless they say otherwise. An error fails the load or the new
    worker. From `worker_interrupted` on, it is only logged.
    """

    def before_load(self) -> None:
        """In a new master, once it has entered `--chdir`."""

    def fork_point(self) -> "ForkPoint | None":
        """Why workers have to be forked before the load, if these hooks need that."""

    def prepares_workers(self) -> bool:
        """Whether a user's code runs in each new worker. What a first request imports may count on it."""
        return False

    def after_load(self, app: Any) -> None:
        """Where the app has been imported: in the master, or in each worker if there is a fork point."""

    def wrap_wsgi(self, app: Any) -> Any:
        """Return what is to be called for each request, in place of a WSGI app."""
        return app

    def wrap_asgi(self, app: Any) -> Any:
        """The same for an ASGI app."""
        return app

    def master_ready(self) -> None:
        """In the first master, after its part of the load, and before the freeze."""

    def before_fork(self, number: int) -> None:
        """In the master, before it forks the worker of this number."""

    def worker_forked(self, pid: int) -> None:
        """In the master, after a fork that succeeded."""

    def after_fork(self, worker: Worker) -> None:
        """In a new worker, which may have the rest of the load to do."""

    def worker_ready(self, worker: Worker) -> None:
        """In a new worker that has its app, before any request."""

    def worker_interrupted(self, worker: Worker) -> None:
        """In a worker that INT or QUIT has stopped. On the I/O thread, if it runs: the app may be stuck."""

    def worker_aborted(self, worker: Worker) -> None:
        """In a worker that got ABRT, as a signal handler. What it raises, the stuck code gets."""

    def worker_exit(self, worker: Worker) -> None:
        """In a worker that has stopped serving. It has yet to wait for the app's threads."""

    def worker_finished(self, worker: Worker) -> None:
        """Once those threads have ended, before the `atexit` handlers."""

    def before_refork(self) -> None:
        """In a worker that is to become a master, after `worker_exit`. An error rules that out."""

    def worker_reaped(self, pid: int) -> None:
        """In the master, when a worker has ended in any way."""

    def predecessor_left(self) -> None:
        """In the master, once every earlier generation has ended."""

    def server_stopped(self) -> None:
        """In the last master, when the whole server stops and its workers have gone."""

    def master_exit(self) -> None:
        """In the master, when its generation is over, by a reload or a stop."""


_registered: list[Hooks] = []


def register(hooks: Hooks) -> None:
    _registered.append(hooks)


def call(moment: Callable[Concatenate[Hooks, P], None], *arguments: P.args, **keywords: P.kwargs) -> None:
    """Call this method of `Hooks` on each of them, in the order of registration."""
    for hooks in _registered:
        getattr(hooks, moment.__name__)(*arguments, **keywords)


def exist_for(moment: Callable[..., None]) -> bool:
    """Whether `call` would do anything."""
    methods = (getattr(hooks, moment.__name__) for hooks in _registered)
    return any(getattr(it, "__func__", None) is not moment for it in methods)


def needed_before_load() -> "ForkPoint | None":
    return next(filter(None, (hooks.fork_point() for hooks in _registered)), None)


def prepare_workers() -> bool:
    return any(hooks.prepares_workers() for hooks in _registered)


def wrap_wsgi(app: Any) -> Any:
    for hooks in _registered:
        app = hooks.wrap_wsgi(app)
    return app


def wrap_asgi(app: Any) -> Any:
    for hooks in _registered:
        app = hooks.wrap_asgi(app)
    return app


class _PreFork(Hooks):
    def __init__(self, name: str) -> None:
        self.function = find(name, [])

    def before_fork(self, number: int) -> None:
        self.function()

    def before_refork(self) -> None:
        self.function()


class _OfWorker(Hooks):
    def __init__(self, moment: str, function: Callable[[Worker], object]) -> None:
        setattr(self, moment, function)


def register_master_flags(pre_fork: str | None) -> None:
    """Register the function that `--pre-fork` names."""
    if pre_fork:
        register(_PreFork(pre_fork))


def register_worker_flags(post_fork: str | None, worker_exit: str | None) -> None:
    """Register the functions that `--post-fork` and `--worker-exit` name, once the app is imported."""
    for moment, name in ("worker_ready", post_fork), ("worker_finished", worker_exit):
        if name:
            register(_OfWorker(moment, find(name, ["worker"])))


def try_flags(worker: Worker) -> None:
    """Call the functions that `--pre-fork` and `--post-fork` name, as for a new worker."""
    flags = [it for it in _registered if isinstance(it, _PreFork | _OfWorker)]
    for hooks in flags:
        hooks.before_fork(worker.number)
    for hooks in flags:
        hooks.worker_ready(worker)
