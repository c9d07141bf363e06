"""Readying a worker that has served to become a master.

It is judged as a load is, by what it has gained since its fork. But it can only decline.
"""

import contextlib
import gc
import signal
import sys
import threading
import time
from collections.abc import Iterable, Iterator

from coldfork import _freeze
from coldfork._fork import explanation, search
from coldfork._fork.inventory import Socket, Use
from coldfork._fork.sharing import Sharing
from coldfork._fork.survey import Survey
from coldfork._host import hooks, reopening, signals, thread_state

# The seconds that a request's own threads have to finish.
_PATIENCE = 2.0
_HELP = "end or close each in a --pre-fork or --worker-exit hook, or in an ASGI app's lifespan shutdown"

_is_enabled = _has_promoted = False
# It begins after the fork handlers, as they will make again what they have made.
_survey: Survey
_renewed_threads: list[threading.Thread] = []
_noted: list[str] = []
_working: list[str] = []


def enable() -> None:
    """Call at the end of the load. Until then all of this costs nothing."""
    global _is_enabled
    _is_enabled = True
    thread_state.note_load()


def is_enabled() -> bool:
    return _is_enabled


def has_promoted() -> bool:
    """Whether this process, or one that it comes from, has been a worker before it was a master."""
    return _has_promoted


def after_fork() -> None:
    """Call in a new worker, between coldfork's own steps and the app's hooks."""
    global _survey
    if uvloop := sys.modules.get("uvloop"):
        # Its first loop opens a pipe for good, which libuv renews at a fork.
        uvloop.new_event_loop().close()
    _survey, _renewed_threads[:] = Survey(), threading.enumerate()
    _noted.clear()


def before_shutdown() -> None:
    """Call in a worker that has drained, before the app hears of it."""
    if _is_enabled:
        reopening.note_open()


def note_bridge(descriptor: int) -> None:
    """A traceback that the app keeps, such as a cancelled task's, may hold it open. Nobody reads it again."""
    _survey.pass_over([descriptor])


def note_obstacles(phrases: Iterable[str]) -> None:
    """For what the closing of an event loop is about to hide."""
    _noted.extend(phrases)


@contextlib.contextmanager
def closing_loop() -> Iterator[None]:
    """The connections that end with an event loop were its own, and no new loop would have them."""
    before = {it: explanation.with_owners([it]) for it in _connections()} if _is_enabled else {}
    yield
    after = _connections() if before else []
    note_obstacles(phrase for it, [phrase] in before.items() if it not in after)


def _connections() -> list[Socket]:
    return [it for it in _survey.descriptors() if isinstance(it, Socket) and it.use is Use.CONNECTION]


def await_non_daemon_threads() -> bool:
    """Say whether they have ended. Until then, nothing that they may be using is to be closed."""
    # The exit itself tells the executors' threads to end.
    executors = getattr(sys.modules.get("concurrent.futures.thread"), "_threads_queues", {})
    managers = getattr(sys.modules.get("concurrent.futures.process"), "_threads_wakeups", {})
    spared = {*_renewed_threads, *executors, *managers}
    running = [it for it in threading.enumerate() if not it.daemon and it not in spared]
    deadline = time.monotonic() + _PATIENCE
    for thread in running:
        thread.join(max(deadline - time.monotonic(), 0))
    lasting = (it.name for it in running if it.is_alive())
    _working[:] = (f"the thread {name}, which has to be a daemon for a hook to end it" for name in lasting)
    return not _working


def release(sharing: Sharing, descriptors: list[int]) -> str | None:
    """Call after the exit hooks, with what the promotion has opened. Returns why it cannot be, if so."""
    global _has_promoted
    left = [*_noted, *(_working or _give_up(sharing, descriptors))]
    _has_promoted = not left
    return f"a fork cannot carry {'; '.join(left)}\nhelp: {_HELP}" if left else None


def _give_up(sharing: Sharing, descriptors: list[int]) -> list[str]:
    _survey.pass_over(descriptors)
    hooks.call(hooks.Hooks.before_refork)
    reopening.note_closed()
    signals.stop_guarding()
    # The searches below have to see the load's objects too.
    gc.unfreeze()
    for timer in signal.ITIMER_REAL, signal.ITIMER_VIRTUAL, signal.ITIMER_PROF:
        signal.setitimer(timer, 0)
    # Some are thread-local, and would be dropped without a word to their peers.
    sharing.adapters.search()
    sharing.adapters.close_idle_connections()
    thread_state.restore()
    _unbind_from_closed_loops()
    obstacles = sharing.adapters.give_up(_survey, sharing.watch.acts, patience=_PATIENCE)
    sharing.watch.forget()
    return explanation.with_owners(obstacles)


def _unbind_from_closed_loops() -> None:
    """asyncio's locks and queues take the first loop that waits on them, and refuse every other."""
    kind = search.loaded_class("asyncio.mixins._LoopBoundMixin")
    for it in _freeze.instances(kind) if kind else ():
        if it._loop is not None and it._loop.is_closed():
            it._loop = None
