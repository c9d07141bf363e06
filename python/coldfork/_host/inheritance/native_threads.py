"""The threads that an extension started, and that a worker might miss."""

import bisect
import collections
import contextlib
import os
import re
import signal
import threading
from pathlib import Path

from coldfork import _tasks
from coldfork._host.inheritance import libuv, threads

# By the start of a thread's name, or of its library's. Arrow and jemalloc start others after a fork, and
# that thread of Polars' only deletes old files.
_NOT_MISSED = "libarrow", "jemalloc_bg_thd", "polars-ooc-clea"
# Every thread waits in these, so they say nothing of whose it is.
_RUNTIMES = "ld-", "libc.", "libc-", "libpthread", "libstdc++", "libgcc", "libpython", "python"
_DEEPEST_STACK = 16 << 10


def lasting(known: set[int], *, unnamed: bool) -> dict[int, str]:
    """The names, by id, of those that a fork leaves behind.

    Those that are `known` are Python's, and may be ending. A library that stops its threads for a fork is
    left out: it knows to start them again.
    """
    if before := _names(known, unnamed):
        _run_fork_handlers()
    return {thread: f"{name} (native)" for thread, name in _names(known, unnamed).items() if thread in before}


def _names(known: set[int], unnamed: bool) -> dict[int, str]:
    known = known | {it.native_id or 0 for it in threads.others() if type(it).__name__ != "_DummyThread"}
    names = {}
    for thread in _tasks.ids() - known:
        with contextlib.suppress(OSError):
            names[thread] = Path(f"/proc/self/task/{thread}/comm").read_text(errors="replace").rstrip("\n")
    # A thread that was given no name has that of the thread which started it.
    own = names.pop(threading.get_native_id(), None)
    names = {
        thread: name if name != own else _library(thread) or name
        for thread, name in names.items()
        if (name != own or unnamed) and not libuv.has_idle(thread)
    }
    return {thread: name for thread, name in names.items() if not name.startswith(_NOT_MISSED)}


def _library(thread: int) -> str | None:
    """The library to whose code a sleeping thread's stack points most often."""
    try:
        top = int(Path(f"/proc/self/task/{thread}/syscall").read_text().split()[-2], 16)
        maps = Path("/proc/self/maps").read_text(errors="replace")
        with open("/proc/self/mem", "rb", buffering=0) as memory:
            stack = os.pread(memory.fileno(), _DEEPEST_STACK, top)
    except (OSError, IndexError, ValueError):
        return None
    rows = re.findall(r"^(\w+)-(\w+) ..(.). .*?([^/\n]*)$", maps, re.MULTILINE)
    starts = [int(row[0], 16) for row in rows]
    # The next mapping may be another thread's stack.
    stack = stack[: int(rows[bisect.bisect(starts, top) - 1][1], 16) - top]
    votes: collections.Counter[str] = collections.Counter()
    for word in memoryview(stack).cast("Q"):
        _, end, runs, file = rows[bisect.bisect(starts, word) - 1]
        if (
            starts[0] <= word < int(end, 16)
            and runs == "x"
            and ".so" in file
            and not file.startswith(_RUNTIMES)
        ):
            votes[file.partition(".")[0]] += 1
    return max(votes, key=votes.__getitem__, default=None)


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
