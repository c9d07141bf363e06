"""The start and the end of a worker, as the interpreter sees them."""

import atexit
import os
import signal
import sys
import threading
import traceback
from typing import NoReturn

from coldfork import _native
from coldfork._host import files, hooks, signals
from coldfork._host.hooks import Worker
from coldfork._host.inheritance import ownership, steps
from coldfork._host.load import describe
from coldfork._host.refork import steps as refork

_worker: Worker
_moments_past: set[str] = set()


def start(number: int, generation: int) -> None:
    """The first steps after the fork."""
    global _worker
    _worker = Worker(number, generation, os.getpid())
    _moments_past.clear()
    signals.guard()
    steps.after_fork_in_worker()
    refork.after_fork()
    hooks.call("after_fork", _worker)


def ready() -> None:
    """The last steps before the first request."""
    hooks.call("worker_ready", _worker)
    steps.worker_is_ready()
    # An extension may have set its own, without Python.
    _native.restore_stop_handlers()


def handle_abort() -> bool:
    """Set Python's handler for ABRT, and say whether the worker should wait for it."""
    is_hooked = hooks.exist_for("worker_aborted")
    signal.signal(signal.SIGABRT, _aborted if is_hooked else signal.SIG_DFL)
    return is_hooked


def _aborted(*_: object) -> None:
    try:
        hooks.call("worker_aborted", _worker)
    except Exception:
        # As under gunicorn it is raised in the stuck code, which has a moment to answer its client.
        os.kill(os.getpid(), signal.SIGTERM)
        raise
    except BaseException:
        pass  # The hook asks for the exit that follows anyway.
    _call_once("worker_exit")
    _call_once("worker_finished")
    files.flush_streams()
    _native.finish_abort()


def interrupted() -> None:
    _call_once("worker_interrupted")


def stop() -> None:
    """Tell the hooks that this process serves no more, though it may live on as a master."""
    _call_once("worker_exit")
    if refork.await_non_daemon_threads():
        _call_once("worker_finished")


def finish() -> None:
    """Do what the interpreter does at exit, short of freeing its objects."""
    if _native.was_interrupted():
        # The signal may have come after the I/O thread had ended.
        interrupted()
    try:
        signals.run_deferred_handlers()
    except BaseException as error:
        _native.log_error(f"a signal handler failed\n{describe(error)}")
    # A gunicorn file's hook may be what tells the threads to end.
    _call_once("worker_exit")
    try:
        threading._shutdown()  # type: ignore[attr-defined]
    finally:
        if "worker_finished" in _moments_past:
            # It was refused promotion, after it had taken over its finalizers as a master does.
            ownership.end()
        _call_once("worker_finished")
        atexit._run_exitfuncs()
        files.flush_all()


def _call_once(moment: str) -> None:
    if moment in _moments_past:
        return
    _moments_past.add(moment)
    try:
        hooks.call(moment, _worker)
    except BaseException as error:
        _native.log_error(f"the {moment} hook failed\n{describe(error)}")


def leave(error: BaseException | None) -> NoReturn:
    """End a child that the app forked. The exit handlers and the open files are the worker's."""
    status = error.code if isinstance(error, SystemExit) else error
    if isinstance(status, BaseException):
        traceback.print_exception(status)
    elif not isinstance(status, int | None):
        print(status, file=sys.stderr)
    files.flush_streams()
    os._exit(status if isinstance(status, int) else status is not None)
