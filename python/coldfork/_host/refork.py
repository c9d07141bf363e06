"""Readying a worker that has served to become a master.

It is not shut down. Its threads, its event loop and its tasks go to each new worker as they are, at a moment
when none of them has work in hand. It is judged as a load is, by what it has gained since its fork. But it
can only decline.
"""

import contextlib
import gc
import signal
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, Protocol

from coldfork import _native
from coldfork._errors import LoadError
from coldfork._fork import explanation, mending, survey
from coldfork._fork.inventory import Act, Item, Thread
from coldfork._fork.sharing import Sharing
from coldfork._fork.survey import Survey
from coldfork._host import backlog, hooks, reopening, signals, thread_state

# Of `--graceful-timeout`. The rest is for the exit.
_SHARE_FOR_JOBS = 0.5
# The seconds that a thread has to end in, after the hooks.
_TIME_TO_END = 2.0


class Loop(Protocol):
    """An ASGI app's, which has yet to have its shutdown."""

    def run(self, main: Coroutine[Any, Any, object]) -> object: ...
    def idle(self, seconds: float) -> None: ...
    def shut_down(self) -> None: ...


_is_enabled = _has_promoted = False
# It begins after the fork handlers, as they will make again what they have made.
_survey: Survey
# By their work: the threads that a worker had as it started, and that one of a later master's must have too.
_residents: dict[int | None, str] = {}


def enable() -> None:
    """Call at the end of the load. Until then all of this costs nothing."""
    global _is_enabled
    _is_enabled = True
    thread_state.note_load()
    backlog.note_start(is_load=True)


def is_enabled() -> bool:
    return _is_enabled


def has_promoted() -> bool:
    """Whether this process, or one that it comes from, has been a worker before it was a master."""
    return _has_promoted


def after_fork(sharing: Sharing) -> None:
    """Call in a new worker, between coldfork's own steps and the app's hooks."""
    global _survey
    _survey = Survey(sees_all_threads=True)
    sharing.carrier.begin_again()
    sharing.has_talked = False


@contextlib.contextmanager
def calling_hooks(sharing: Sharing) -> Iterator[None]:
    """They will be called again in each new worker, so the threads that they start are not to be carried."""
    sharing.watch.starters = starters = [threading.current_thread()]
    yield
    sharing.watch.starters = []
    if starters[1:]:
        sharing.carrier.note_restarted(it for it in survey.threads() if it.holder in starters)


def on_started() -> None:
    """Call in a worker that is about to serve."""
    running = _running()
    if not _has_promoted:
        _residents.update(running)
        return backlog.note_start(is_load=False)
    reopening.check()
    if ended := [name for work, name in _residents.items() if work not in running]:
        raise LoadError(
            f"the promoted worker had the thread {', '.join(ended)}, and this one has not started it again\n"
            "help: start it in a --post-fork hook, or leave it running in the exit hook"
        )


def _running() -> dict[int | None, str]:
    return {it.work: it.name for it in backlog.app_threads()}


def prepare(
    sharing: Sharing, loop: Loop | None, descriptors: list[int], patience: float, stop: Callable[[], None]
) -> str | None:
    """`descriptors` are the promotion's, and `stop` calls the exit hooks. Returns why it cannot be, if so."""
    global _has_promoted
    _survey.pass_over(descriptors)
    # The searches below have to see the load's objects too.
    gc.unfreeze()
    gc.collect()
    left: list[Item] = [*_await_backlog(sharing, loop, patience)]
    if not left:
        for work in _residents.keys() - _running():
            del _residents[work]
        reopening.note_open()
        stop()
        hooks.call(hooks.Hooks.before_refork)
        reopening.note_closed()
        left = _give_up(sharing, loop)
    _has_promoted = not left
    return explanation.refusal(left) if left else None


def before_leaving(sharing: Sharing, loop: Loop | None, patience: float, beat: Callable[[], object]) -> None:
    """Call in a worker that has lingered and is not chosen. To save memory must cost the app no job."""

    def may_wait() -> bool:
        beat()
        return not _native.was_interrupted()

    if _is_enabled:
        _await_backlog(sharing, loop, patience * _SHARE_FOR_JOBS, may_wait)


def _await_backlog(
    sharing: Sharing, loop: Loop | None, patience: float, may_wait: Callable[[], bool] = lambda: True
) -> list[Act]:
    return backlog.wait(loop.idle if loop else time.sleep, patience, sharing.carrier.restarted, may_wait)


def _give_up(sharing: Sharing, loop: Loop | None) -> list[Item]:
    adapters = sharing.adapters
    for timer in signal.ITIMER_REAL, signal.ITIMER_VIRTUAL, signal.ITIMER_PROF:
        signal.setitimer(timer, 0)
    adapters.search()
    if loop:
        loop.run(adapters.close_idle_connections_of_loop())
        _await_backlog(sharing, loop, _TIME_TO_END)
    # Some are thread-local, and would be dropped without a word to their peers.
    adapters.close_idle_connections()
    thread_state.restore(thread_locals=loop is None)
    signals.stop_guarding()

    def mend(items: list[Item]) -> set[Any]:
        return mending.mended([it for it in items if isinstance(it, Thread)], sharing.renewal, tuple)

    def acts() -> list[Act]:
        return [*sharing.watch.acts(), *backlog.pending(sharing.carrier.restarted)]

    mender = mend if sharing.carrier.handlers.modules else None
    obstacles = adapters.give_up(_survey, acts, patience=_TIME_TO_END, mend=mender)
    sharing.watch.forget()
    return obstacles
