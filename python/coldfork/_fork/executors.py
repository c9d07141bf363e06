"""Whatever runs work on threads or processes of its own: whether it is idle, and how to start it afresh.

None of these classes can be started a second time, so their private state is put back as it was made.
"""

import itertools
import os
import queue
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from coldfork import _tasks
from coldfork._fork import inventory, multiprocess
from coldfork._fork.inventory import Key

Restart = Callable[[], object]

# A future has its result a moment before its thread is idle. One that is at work is left running.
_PATIENCE = 0.25
_OMP_PAUSE_HARD = 2


def _becomes(is_idle: Callable[[], object]) -> bool:
    deadline = time.monotonic() + _PATIENCE
    while not (idle := is_idle()) and time.monotonic() < deadline:
        time.sleep(0.005)
    return bool(idle)


def stop_thread_pool(pool: Any) -> Restart | None:
    if pool._shutdown:
        return None
    module = sys.modules["concurrent.futures.thread"]

    def is_idle() -> bool:
        alive = (it for it in [*pool._threads] if it.is_alive())
        return pool._work_queue.empty() and all(map(_awaits_task, _tasks.frames_of(alive)))

    def reset() -> None:
        for thread in pool._threads:
            module._threads_queues.pop(thread, None)
        # A subclass may have bounded the queue.
        bound = getattr(pool._work_queue, "maxsize", None)
        pool._work_queue = queue.SimpleQueue() if bound is None else type(pool._work_queue)(bound)
        pool._idle_semaphore, pool._shutdown_lock = threading.Semaphore(0), threading.Lock()
        pool._threads, pool._shutdown = set(), False

    if pool._threads and _becomes(is_idle):
        module.ThreadPoolExecutor.shutdown(pool)
        reset()
    # One that is at work in a master that the user has vouched for.
    return reset if pool._threads else None


def stop_process_pool(pool: Any) -> Restart | None:
    """Even one that was never used has queues, on which a worker would get another's results."""
    if pool._shutdown_thread:
        return None
    base = sys.modules["concurrent.futures.process"].ProcessPoolExecutor
    arguments = pool._max_workers, pool._mp_context, pool._initializer, pool._initargs
    tasks = getattr(pool, "_max_tasks_per_child", None)

    def reset() -> None:
        base.__init__(pool, *arguments, **({"max_tasks_per_child": tasks} if tasks else {}))

    if pool._processes and _becomes(lambda: not pool._pending_work_items):
        base.shutdown(pool)
        reset()
    return reset


def stop_multiprocessing_pool(pool: Any) -> Restart | None:
    module = sys.modules["multiprocessing.pool"]
    if pool._state != module.RUN:
        return None
    if _becomes(lambda: not pool._cache):
        pool.close()
        pool.join()
        # Each of them holds a pipe.
        pool._pool.clear()
    arguments = pool._processes, pool._initializer, pool._initargs, pool._maxtasksperchild, pool._ctx
    return lambda: module.Pool.__init__(pool, *arguments)


def stop_psycopg_pool(pool: Any) -> Restart | None:
    if pool.closed or not _becomes(lambda: len(pool._pool) >= pool._nconns):
        return None
    pool.close()

    def reopen() -> None:
        pool._opened = pool._growing = False
        pool._nconns = pool._nconns_min = pool.min_size
        pool.open()

    return reopen


def stop_mongo_client(client: Any) -> None:
    """It connects again at its next use. `close` would be for good."""
    topology, cursor_reaper = client._topology, client._kill_cursors_executor
    if not topology._opened:
        return
    monitors = [server._monitor for server in topology._servers.values()]
    client._init_background()
    cursor_reaper.close()
    topology.close()
    for monitor in (*monitors, *(it._rtt_monitor for it in monitors)):
        monitor._executor.join(2)


def stop_log_listener(listener: Any) -> Restart | None:
    if not (listener._thread and isinstance(listener.queue, queue.Queue | queue.SimpleQueue)):
        return None
    listener.stop()
    return lambda: listener.start()


def of_log_listener(listener: Any) -> Iterator[Key]:
    """One that reads a `multiprocessing` queue hears the workers from the master."""
    if listener._thread and type(listener.queue).__module__.startswith("multiprocessing."):
        yield inventory.thread(listener._thread.native_id)


def of_process_pool(pool: Any) -> Iterator[Key]:
    if wakeup := pool._executor_manager_thread_wakeup:
        yield from multiprocess.of_queue(wakeup)


def of_idle_thread_pools() -> Iterator[Key]:
    threads = list(getattr(sys.modules.get("concurrent.futures.thread"), "_threads_queues", ()))
    idle = itertools.compress(threads, map(_awaits_task, _tasks.frames_of(threads)))
    return (inventory.thread(it.native_id) for it in idle)


def _awaits_task(frame: FrameType | None) -> bool:
    return frame is not None and frame.f_code == sys.modules["concurrent.futures.thread"]._worker.__code__


def call_of_get(top: FrameType | None) -> FrameType | None:
    """That of the `Queue.get` in which the thread of this frame waits, if it does."""
    caller = top.f_back if top and top.f_globals is vars(threading) else None
    return caller if caller and caller.f_code == queue.Queue.get.__code__ else None


def of_log_listeners() -> Iterator[Key]:
    targets = ((it, getattr(it, "_target", None)) for it in threading.enumerate())
    listeners = (it for it, target in targets if getattr(target, "__module__", None) == "logging.handlers")
    return (inventory.thread(it.native_id) for it in listeners)


def of_anyio() -> Iterator[Key]:
    pool = getattr(sys.modules.get("anyio._backends._asyncio"), "_threadpool", None)
    yield from (inventory.thread(it.native_id) for it in list(getattr(pool, "idle_workers", ())))


def stop_openmp() -> None:
    """The thread that forks would wait for ever for its old pool. Wheels bring copies under other names."""
    with open("/proc/self/maps", errors="surrogateescape") as maps:
        paths = set(re.findall(r" (/.*/libgomp[-.][^/\n]*)$", maps.read(), re.MULTILINE))
    for path in paths:
        import ctypes

        # Before GCC 9 a pool cannot be ended.
        if pause := getattr(ctypes.CDLL(path, os.RTLD_NOLOAD), "omp_pause_resource_all", None):
            pause(_OMP_PAUSE_HARD)


def of_libuv() -> Iterator[Key]:
    """Only newer versions name their threads, but an idle one sleeps on a variable of that library's."""
    for thread in _tasks.ids() if "uvloop" in sys.modules else ():
        if address := _tasks.first_argument(thread):
            import ctypes

            # `Dl_info` is four pointers, and the first is to the library's path.
            found = (ctypes.c_char_p * 4)()
            ctypes.PyDLL(None).dladdr(ctypes.c_void_p(address), found)
            if b"/uvloop/" in (found[0] or b""):
                yield inventory.thread(thread)
