"""The threads that a fork leaves behind, and that a worker might miss."""

import contextlib
import os
import re
import signal
import sys
import threading
from types import FrameType

from coldfork._host.inheritance import libuv

# Modules, by the start of their names, whose threads no worker misses.
_NOT_MISSED = (
    # These notice the fork, and start another thread.
    *("elasticapm.", "multiprocessing.queues.", "opentelemetry.sdk.", "pymongo.", "raven.", "sentry_sdk."),
    # These read a pipe or a socket, which workers reach as well in the master.
    *("logging.handlers.", "loguru.", "socketserver."),
    # This only refreshes a slow progress bar.
    "tqdm.",
)
# The same for threads that Python did not start, by the start of their own names.
_NATIVE_NOT_MISSED = ("jemalloc_bg_thd",)


def others() -> list[threading.Thread]:
    return [it for it in threading.enumerate() if it is not threading.current_thread() and it.native_id]


def of_python() -> list[str]:
    frames = sys._current_frames()
    return [
        thread.name
        for thread in others()
        if type(thread).__name__ != "_DummyThread"
        and not _origin(thread).startswith(_NOT_MISSED)
        and not _is_serving(frames.get(thread.ident or 0))
    ]


def _origin(thread: threading.Thread) -> str:
    """The module of what it was started to run. Its stack would mislead: tracers wrap every thread."""
    work = getattr(thread, "_target", None) or getattr(thread, "function", None) or type(thread)
    return f"{getattr(work, '__module__', None)}."


def _is_serving(frame: FrameType | None) -> bool:
    while frame and frame.f_code.co_name != "serve_forever":
        frame = frame.f_back
    return frame is not None


def not_restarted(names: list[str]) -> list[str]:
    """Those of the master's threads for which this worker has no counterpart."""
    running = {re.sub(r"\d+", "", thread.name) for thread in others()}
    return [name for name in names if re.sub(r"\d+", "", name) not in running]


def of_extensions(known: set[int], *, unnamed: bool) -> list[str]:
    """The threads that Python did not start. Those that are `known` may still be ending.

    A library that stops its threads for a fork is left out: it knows to start them again.
    """
    if before := _native_threads(known, unnamed):
        _run_fork_handlers()
    lasting = before.keys() & _native_threads(known, unnamed).keys()
    return sorted({f"{before[thread]} (native)" for thread in lasting})


def _native_threads(known: set[int], unnamed: bool) -> dict[int, str]:
    known = known | {it.native_id or 0 for it in others() if type(it).__name__ != "_DummyThread"}
    names = {}
    for thread in set(map(int, os.listdir("/proc/self/task"))) - known:
        with contextlib.suppress(OSError), open(f"/proc/self/task/{thread}/comm", errors="replace") as comm:
            names[thread] = comm.read().rstrip("\n")
    own = names.pop(threading.get_native_id(), None)
    return {
        thread: name
        for thread, name in names.items()
        if (unnamed or name != own) and not name.startswith(_NATIVE_NOT_MISSED) and not libuv.has_idle(thread)
    }


def _run_fork_handlers() -> None:
    """Fork as C does, since some libraries stop their threads only then. OpenBLAS and gRPC do."""
    import ctypes

    if (child := ctypes.PyDLL(None).fork()) == 0:
        os._exit(0)
    if child > 0:
        # It may be waiting to hand the GIL to a thread that it lacks.
        with contextlib.suppress(OSError):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
