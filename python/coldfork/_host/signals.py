"""Sharing TERM, INT and QUIT between a worker and its app.

The worker must hear them in order to drain, and an app's handler that ran at once would end the
request that it fell into, as most call `sys.exit`. So the kernel keeps the worker's handlers, and
Python keeps the app's, which run once the worker has drained.
"""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

from coldfork import _native
from coldfork._errors import Stopped
from coldfork._fork.patches import Patch

STOP_SIGNALS = signal.SIGTERM, signal.SIGINT, signal.SIGQUIT

# `signal.signal` looks this module's function up at each call, however the app has imported it.
_builtin: Any = sys.modules["_signal"]
_set_handler = _builtin.signal

_is_guarding = _is_app_s_child = False
_masks: dict[int, set[int]] = {}


def interrupt_load_at_stop() -> None:
    """Call in a master. Until it forks, a stop raises in the load, which can then finish its writes."""
    for number in STOP_SIGNALS:
        if is_unhandled(number):
            signal.signal(number, _interrupt_load)


def is_unhandled(number: int) -> bool:
    return signal.getsignal(number) in (signal.SIG_DFL, _interrupt_load)


def _interrupt_load(number: int, _: object) -> None:
    # A handler of the app's may go on to call the one that it replaced.
    if not _is_guarding:
        # The supervisor's signal may follow a service manager's, and must not cut the exit short.
        for it in filter(is_unhandled, STOP_SIGNALS):
            signal.signal(it, lambda *_: None)
        raise Stopped(f"stopped by {signal.Signals(number).name}")


def guard() -> None:
    """Call in a new worker, before any of the app's code."""
    global _is_guarding
    _native.note_stop_handlers()
    if _builtin.signal is not _set_handler_beside_worker:
        Patch.STOP_SIGNALS.replace(_builtin, "signal", _set_handler_beside_worker)
        os.register_at_fork(before=_block, after_in_parent=_unblock, after_in_child=_reset_in_child)
    _is_guarding = True
    for number in STOP_SIGNALS:
        if signal.getsignal(number) is _interrupt_load:
            signal.signal(number, signal.SIG_DFL)


def stop_guarding() -> None:
    """Call in a process whose forks are workers from now on, and not the app's children."""
    global _is_guarding
    _is_guarding = False


def is_in_app_s_fork() -> bool:
    """For a fork handler, to tell a child of the app's from a new worker."""
    return _is_guarding or _is_app_s_child


def run_deferred_handlers() -> None:
    for number in _native.stop_signals_received():
        if callable(handler := signal.getsignal(number)):
            with contextlib.suppress(SystemExit, KeyboardInterrupt):
                handler(number, sys._getframe())


def _set_handler_beside_worker(number: int, handler: Any, /) -> Any:
    if not (_is_guarding and number in STOP_SIGNALS):
        return _set_handler(number, handler)
    with _blocked():
        previous = _set_handler(number, handler)
        _native.restore_stop_handlers()
    return previous


@contextlib.contextmanager
def _blocked() -> Iterator[None]:
    _block()
    try:
        yield
    finally:
        _unblock()


def _block() -> None:
    _masks[threading.get_ident()] = {*signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)}


def _unblock() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _masks.pop(threading.get_ident()))


def _reset_in_child() -> None:
    """With the worker's handlers, a child's `terminate()` would stop the worker instead."""
    global _is_app_s_child
    if _is_guarding:
        _is_app_s_child = True
        stop_guarding()
        _native.note_fork()
        for number in STOP_SIGNALS:
            signal.signal(number, signal.getsignal(number) or signal.SIG_DFL)
    _unblock()
