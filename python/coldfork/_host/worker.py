"""The start and the end of a worker, as the interpreter sees them."""

import atexit
import contextlib
import gc
import os
import posix
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from typing import NoReturn

from coldfork import _native
from coldfork._errors import describe
from coldfork._fork.patches import Patch
from coldfork._freeze import buffered, ending
from coldfork._host import hooks, signals
from coldfork._host.hooks import Hooks, Worker

_Moment = Callable[[Hooks, Worker], None]

_worker: Worker
_parents: dict[int, int] = {}
_moments_past: set[_Moment] = set()


def start(worker: Worker) -> None:
    global _worker
    _worker = worker
    _moments_past.clear()
    hooks.call(Hooks.after_fork, _worker)


def adopt_parent(master_pid: int) -> None:
    """For a worker whose real parent is the supervisor. Apps tell one server's workers by their parent."""
    _parents[os.getpid()] = master_pid
    Patch.PARENT.replace(os, "getppid", getppid)


def getppid() -> int:
    return _parents.get(os.getpid()) or posix.getppid()


def ready() -> None:
    """The last steps before the first request."""
    hooks.call(Hooks.worker_ready, _worker)
    # An extension may have set its own, without Python.
    _native.restore_stop_handlers()


def handle_abort() -> bool:
    """Set Python's handler for ABRT, and say whether the worker should wait for it."""
    is_hooked = hooks.exist_for(Hooks.worker_aborted)
    signal.signal(signal.SIGABRT, _aborted if is_hooked else signal.SIG_DFL)
    return is_hooked


def _aborted(*_: object) -> None:
    try:
        hooks.call(Hooks.worker_aborted, _worker)
    except Exception:
        # As under gunicorn it is raised in the stuck code, which has a moment to answer its client.
        os.kill(os.getpid(), signal.SIGTERM)
        raise
    except BaseException:
        pass  # The hook asks for the exit that follows anyway.
    _call_once(Hooks.worker_exit)
    _call_once(Hooks.worker_finished)
    _flush_streams()
    _native.finish_abort()


def interrupted() -> None:
    _call_once(Hooks.worker_interrupted)


def stop() -> None:
    """Tell the hooks that this process serves no more, though it may live on as a master."""
    _call_once(Hooks.worker_exit)
    _call_once(Hooks.worker_finished)


def finish(*, owns_inherited: bool, is_frozen: bool) -> None:
    """Do what the interpreter does at exit, short of freeing its objects.

    A worker `owns_inherited` objects as if it had made them, unless the user has vouched for the load.
    Then only a freeze tells its own from its master's.
    """
    if _native.was_interrupted():
        # The signal may have come after the I/O thread had ended.
        interrupted()
    try:
        signals.run_deferred_handlers()
    except BaseException as error:
        _native.log_error(f"a signal handler failed\n{describe(error)}")
    # A gunicorn file's hook may be what tells the threads to end.
    _call_once(Hooks.worker_exit)
    try:
        threading._shutdown()  # type: ignore[attr-defined]
    finally:
        _call_once(Hooks.worker_finished)
        atexit._run_exitfuncs()
        if owns_inherited:
            gc.unfreeze()
        if owns_inherited or is_frozen:
            ending.finish_writes(inherited=owns_inherited)
        else:
            buffered.flush_all()


def _call_once(moment: _Moment) -> None:
    if moment in _moments_past:
        return
    _moments_past.add(moment)
    try:
        hooks.call(moment, _worker)
    except BaseException as error:
        _native.log_error(f"the {moment.__name__} hook failed\n{describe(error)}")


def leave(error: BaseException | None) -> NoReturn:
    """End a child that the app forked. The exit handlers and the open files are the worker's."""
    status = error.code if isinstance(error, SystemExit) else error
    if isinstance(status, BaseException):
        traceback.print_exception(status)
    elif not isinstance(status, int | None):
        print(status, file=sys.stderr)
    _flush_streams()
    os._exit(status if isinstance(status, int) else status is not None)


def _flush_streams() -> None:
    """Either of them may be closed, detached or broken."""
    for file in sys.stdout, sys.stderr:
        with contextlib.suppress(Exception):
            file.flush()
