"""Stopping whatever runs work on threads or processes of its own, to start it afresh in each worker.

None of these classes can be started a second time, so their private state is put back as it was made.
"""

import queue
import selectors
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

Restart = Callable[[], object]

# For the work that the load submitted and did not wait for. A worker could never get its result.
_PATIENCE = 10.0
_deadline = 0.0


def start_clock() -> None:
    global _deadline
    _deadline = time.monotonic() + _PATIENCE


def _becomes(is_idle: Callable[[], object]) -> bool:
    while not (idle := is_idle()) and time.monotonic() < _deadline:
        time.sleep(0.005)
    return bool(idle)


def _thread_pool(pool: Any) -> Restart | None:
    if pool._shutdown:
        return None
    module = sys.modules["concurrent.futures.thread"]

    def is_idle() -> bool:
        frames = sys._current_frames()
        running = (frames[thread.ident].f_code for thread in list(pool._threads) if thread.ident in frames)
        return pool._work_queue.empty() and all(code is module._worker.__code__ for code in running)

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
    return reset


def _process_pool(pool: Any) -> Restart | None:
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


def _multiprocessing_pool(pool: Any) -> Restart | None:
    module = sys.modules["multiprocessing.pool"]
    if pool._state != module.RUN:
        return None
    if _becomes(lambda: not pool._cache):
        pool.close()
        pool.join()
    arguments = pool._processes, pool._initializer, pool._initargs, pool._maxtasksperchild, pool._ctx
    return lambda: module.Pool.__init__(pool, *arguments)


def _psycopg_pool(pool: Any) -> Restart | None:
    if pool.closed:
        return None
    pool.close()

    def reopen() -> None:
        pool._opened = pool._growing = False
        pool._nconns = pool._nconns_min = pool.min_size
        pool.open()

    return reopen


def _mongo_client(client: Any) -> None:
    """It connects again at its next use. `close` would be for good."""
    topology, cursor_reaper = client._topology, client._kill_cursors_executor
    if not topology._opened:
        return
    monitors = [server._monitor for server in topology._servers.values()]
    client._init_background()
    cursor_reaper.close()
    topology.close()
    for monitor in (*monitors, *(it._rtt_monitor for it in monitors)):
        monitor._executor.join(max(_deadline - time.monotonic(), 0))


def _log_listener(listener: Any) -> Restart | None:
    """One that reads a `multiprocessing` queue hears the workers from the master."""
    if not (listener._thread and isinstance(listener.queue, queue.Queue | queue.SimpleQueue)):
        return None
    listener.stop()
    return lambda: listener.start()


def _event_loop(loop: Any) -> Restart | None:
    """Workers would share its epoll instance and its wake-up socket, and take each other's events."""
    if loop.is_closed() or loop.is_running():
        return None

    def renew() -> None:
        loop._selector.close()
        loop._selector = selectors.DefaultSelector()
        loop._ssock.close()
        loop._csock.close()
        loop._internal_fds -= 1
        loop._make_self_pipe()

    return renew


STOPPERS: dict[str, Callable[[Any], Restart | None]] = {
    "concurrent.futures.thread.ThreadPoolExecutor": _thread_pool,
    "concurrent.futures.process.ProcessPoolExecutor": _process_pool,
    "multiprocessing.pool.Pool": _multiprocessing_pool,
    "psycopg_pool.ConnectionPool": _psycopg_pool,
    "pymongo.MongoClient": _mongo_client,
    "logging.handlers.QueueListener": _log_listener,
    "asyncio.selector_events.BaseSelectorEventLoop": _event_loop,
}
