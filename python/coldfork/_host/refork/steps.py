"""The order of things, in a master, in its workers, and in the one that is promoted."""

import contextlib
import gc
import signal
import sys
from collections.abc import Iterable, Iterator

from coldfork._host import hooks, signals
from coldfork._host.inheritance import executors, ownership, pools, steps
from coldfork._host.refork import obstacles, reopening, thread_state

_is_enabled = False
_noted: list[str] = []
_working: list[str] = []


def enable() -> None:
    """Call in the first master, between the load and the freeze. Until then all of this costs nothing."""
    global _is_enabled
    _is_enabled = True
    thread_state.note_load()
    if uvloop := sys.modules.get("uvloop"):
        # Its first loop opens a pipe for good. libuv renews that at a fork, so a worker inherits it.
        uvloop.new_event_loop().close()


def is_enabled() -> bool:
    return _is_enabled


def after_fork() -> None:
    """Call in a new worker, between coldfork's own steps and the app's hooks."""
    _noted.clear()
    if _is_enabled:
        obstacles.note_renewed()
        ownership.watch_worker()


def before_serving() -> None:
    """Call in a new worker, after the app's hooks and its startup."""
    reopening.check()


def before_shutdown() -> None:
    """Call in a worker that has drained, before the app hears of it."""
    if _is_enabled:
        reopening.note_open()


def note_bridge(descriptor: int) -> None:
    """A traceback that the app keeps, such as a cancelled task's, may hold it open. Nobody reads it again."""
    obstacles.note_replaced(descriptor)


def note_obstacles(phrases: Iterable[str]) -> None:
    """For what the closing of an event loop is about to hide."""
    _noted.extend(phrases)


@contextlib.contextmanager
def closing_loop() -> Iterator[None]:
    """The connections that end with an event loop were its own, and no new loop would have them."""
    before = obstacles.connections() if _is_enabled else {}
    yield
    after = obstacles.connection_inodes() if before else set()
    note_obstacles(phrase for inode, phrase in before.items() if inode not in after)


def await_non_daemon_threads() -> bool:
    """Say whether they have ended. Until then, nothing that they may be using is to be closed."""
    _working[:] = obstacles.non_daemon_threads()
    return not _working


def release() -> tuple[list[str], list[int]]:
    """Call after the exit hooks. Returns what is in the way, and the descriptors that are not."""
    if _working:
        return [*_noted, *_working], []
    hooks.call("before_refork")
    reopening.note_closed()
    signals.stop_guarding()
    # The searches below have to see the load's objects too.
    gc.unfreeze()
    for timer in signal.ITIMER_REAL, signal.ITIMER_VIRTUAL, signal.ITIMER_PROF:
        signal.setitimer(timer, 0)
    # Its connections are thread-local, and would be dropped without a word to the database.
    pools.close_django()
    thread_state.restore()
    _unbind_from_closed_loops()
    gc.collect()

    executors.start_clock()
    if left := steps.give_up():
        # Look again even if none is there to wait for: one may have ended since it was seen.
        obstacles.await_threads(native=steps.native_threads_left())
        left = steps.give_up()
    # Whatever was just given up may hold descriptors in a cycle.
    gc.collect()
    doomed = obstacles.destroyed_at_exit()
    steps.claim()
    return [*_noted, *obstacles.among(left), *doomed], obstacles.harmless_descriptors()


def _unbind_from_closed_loops() -> None:
    """asyncio's locks and queues take the first loop that waits on them, and refuse every other."""
    for it in obstacles.instances("asyncio.mixins._LoopBoundMixin"):
        if it._loop is not None and it._loop.is_closed():
            it._loop = None
