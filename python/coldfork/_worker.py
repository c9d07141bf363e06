"""The start and the end of a worker, as the interpreter sees them."""

import atexit
import contextlib
import contextvars
import gc
import io
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

from coldfork import _native

_BUFFERED_FILES = io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom
_STOP_SIGNALS = signal.SIGTERM, signal.SIGINT, signal.SIGQUIT


@dataclass(frozen=True)
class Worker:
    """A worker of `coldfork serve`. The `--post-fork` and `--worker-exit` hooks are given one."""

    number: int
    """From zero. A replacement takes the number of the worker that it replaces."""

    generation: int
    """From one. Each reload starts a new generation."""

    pid: int


def start(worker: Worker, hook: Callable[[Worker], object] | None, loops: list[Callable[[], None]]) -> None:
    """Run each of `loops` on an app thread, once `hook` has returned."""
    # `random` reseeds itself after a fork, but numpy's global generator does not.
    if numpy_random := sys.modules.get("numpy.random"):
        numpy_random.seed()
    _keep_signal_handlers_from_children()
    os.register_at_fork(after_in_child=_native.note_fork)

    hooked = threading.Event()
    failure: list[BaseException] = []

    def first() -> None:
        # On an app thread, so that the app can use what the hook binds to a thread, such as an
        # sqlite connection.
        try:
            if hook:
                hook(worker)
        except BaseException as error:
            failure.append(error)
            return
        finally:
            hooked.set()
        loops[0]()

    _start_thread(0, _as_main_thread(first) if len(loops) == 1 else first)
    hooked.wait()
    if failure:
        raise failure[0]
    for number, loop in enumerate(loops[1:], 1):
        _start_thread(number, loop)


def _keep_signal_handlers_from_children() -> None:
    """A child that the app forks would inherit them, and its `terminate()` would stop the worker."""
    masks: dict[int, set[int]] = {}

    def block() -> None:
        masks[threading.get_ident()] = {*signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)}

    def unblock() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, masks.pop(threading.get_ident()))

    def reset() -> None:
        # Python has not heard of the worker's handlers, so it still knows the ones before them.
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.getsignal(number) or signal.SIG_DFL)
        unblock()

    os.register_at_fork(before=block, after_in_parent=unblock, after_in_child=reset)


def _as_main_thread(loop: Callable[[], None]) -> Callable[[], None]:
    """Give a lone app thread the import's context variables, and an event loop to ask for.

    Several threads must not have those variables: they would share what is meant for one, such as
    Django's cache clients, or the `g` and the database session of a Flask context.
    """
    context, asyncio = contextvars.copy_context(), sys.modules.get("asyncio")
    event_loop = asyncio and asyncio.new_event_loop()

    def run() -> None:
        if asyncio:
            asyncio.set_event_loop(event_loop)
        context.run(loop)

    return run


def _start_thread(number: int, loop: Callable[[], None]) -> None:
    # The app's own threads inherit `daemon`, and have to be waited for at exit.
    threading.Thread(target=loop, name=f"coldfork-{number}", daemon=False).start()


def finish(worker: Worker, hook: Callable[[Worker], object] | None, inherited_files: list[Any]) -> None:
    """Do what the interpreter does at exit, short of freeing its objects."""
    try:
        threading._shutdown()  # type: ignore[attr-defined]
        if hook:
            hook(worker)
    finally:
        atexit._run_exitfuncs()
        flush(inherited_files + buffered_files())


def leave(error: BaseException | None) -> NoReturn:
    """End a child that the app forked. The exit handlers and the open files are the worker's."""
    status = error.code if isinstance(error, SystemExit) else error
    if isinstance(status, BaseException):
        traceback.print_exception(status)
    elif not isinstance(status, int | None):
        print(status, file=sys.stderr)
    flush([])
    os._exit(status if isinstance(status, int) else status is not None)


def buffered_files() -> list[Any]:
    """The file objects outside the permanent generation that may hold unwritten data."""
    # Listing all objects writes every count. From 3.12 a file refers to its type, and can be found
    # by reading alone.
    candidates = gc.get_referrers(*_BUFFERED_FILES) if sys.version_info >= (3, 12) else gc.get_objects()
    return [candidate for candidate in candidates if type(candidate) in _BUFFERED_FILES]


def frozen_files() -> list[Any]:
    """The same for a heap that has just been frozen, all of which is in the permanent generation."""
    gc.unfreeze()
    files = buffered_files()
    gc.freeze()
    return files


def flush(files: list[Any]) -> None:
    """Flush `files` and the standard streams. Any of them may be closed, detached or broken."""
    for file in (*files, sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            file.flush()
