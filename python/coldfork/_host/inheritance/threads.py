"""The threads that a fork leaves behind, and that a worker might miss."""

import contextlib
import os
import re
import signal
import sys
import threading
from collections.abc import Iterator
from types import FrameType

# Their libraries notice the fork, and start another when they need one.
_RESTARTED_ON_DEMAND = "sentry", "raven-sentry", "pymongo_", "QueueFeederThread", "jemalloc_bg_thd"
# tqdm's only refreshes a slow progress bar.
_NEEDLESS = "tqdm._monitor"
# What a thread in one of these serves, it serves as well from the master.
_SERVING_FILES = "/socketserver.py", "/logging/handlers.py"


def others() -> list[threading.Thread]:
    return [it for it in threading.enumerate() if it is not threading.current_thread() and it.native_id]


def of_python() -> list[str]:
    frames = sys._current_frames()
    return [
        thread.name
        for thread in others()
        if not thread.name.startswith(_RESTARTED_ON_DEMAND)
        and type(thread).__module__ != _NEEDLESS
        and type(thread).__name__ != "_DummyThread"
        and not any(file.endswith(_SERVING_FILES) for file in _files(frames.get(thread.ident or 0)))
    ]


def _files(frame: FrameType | None) -> Iterator[str]:
    """Of the functions that the thread was started to run, under `Thread`'s own three."""
    stack = []
    while frame:
        stack.append(frame.f_code.co_filename)
        frame = frame.f_back
    yield from stack[-4:]


def not_restarted(names: list[str]) -> list[str]:
    """Those of the master's threads for which this worker has no counterpart."""
    running = {re.sub(r"\d+", "", thread.name) for thread in others()}
    return [name for name in names if re.sub(r"\d+", "", name) not in running]


def of_extensions(known: set[int], *, unnamed: bool) -> list[str]:
    """The threads that Python did not start. Those that are `known` may still be ending."""
    if _native_names(known, unnamed):
        _run_fork_handlers()
    return _native_names(known, unnamed)


def _native_names(known: set[int], unnamed: bool) -> list[str]:
    known = known | {it.native_id or 0 for it in others() if type(it).__name__ != "_DummyThread"}
    names = {}
    for thread in set(map(int, os.listdir("/proc/self/task"))) - known:
        with contextlib.suppress(OSError), open(f"/proc/self/task/{thread}/comm", errors="replace") as comm:
            names[thread] = comm.read().rstrip("\n")
    own = names.pop(threading.get_native_id(), None)
    wanted = (name for name in names.values() if unnamed or name != own)
    return sorted({f"{name} (native)" for name in wanted if not name.startswith(_RESTARTED_ON_DEMAND)})


def _run_fork_handlers() -> None:
    """Fork as C does, since some libraries stop their threads only then. OpenBLAS is one."""
    import ctypes

    if (child := ctypes.PyDLL(None).fork()) == 0:
        os._exit(0)
    if child > 0:
        # It may be waiting to hand the GIL to a thread that it lacks.
        with contextlib.suppress(OSError):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
