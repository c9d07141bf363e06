"""Finding out what the app's own fork handlers and hooks mend, by letting them try in a child."""

import collections
import contextlib
import gc
import marshal
import os
import select
import signal
import warnings
from collections.abc import Callable

from coldfork._fork.inventory import Item, Key, Socket, Thread, Use
from coldfork._fork.renewal import Renewal
from coldfork._fork.survey import Survey
from coldfork._freeze import buffered

_PATIENCE = 10


def can_be_mended(item: Item) -> bool:
    is_connection = isinstance(item, Socket) and item.use is Use.CONNECTION
    return is_connection or isinstance(item, Thread) and item.module is not None


def mended(items: list[Item], renewal: Renewal, survey: Survey, run_hooks: Callable[[], object]) -> set[Key]:
    """The connections that a new worker would close, and the threads that it would start again."""
    reader, writer = os.pipe()
    pid = fork(renewal)
    if pid == 0:
        try:
            os.write(writer, marshal.dumps([tuple(it) for it in _try(items, renewal, survey, run_hooks)]))
        finally:
            os._exit(0)
    os.close(writer)
    try:
        answer = select.select([reader], [], [], _PATIENCE)[0] and os.read(reader, 1 << 16)
        return {Key(*it) for it in marshal.loads(answer)} if answer else set()
    finally:
        os.close(reader)
        # A handler of the app's may have reaped it.
        with contextlib.suppress(ProcessLookupError, ChildProcessError):
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)


def fork(renewal: Renewal) -> int:
    """A child that is like a new worker, but unknown to the supervisor."""
    with warnings.catch_warnings(), renewal.forking():
        warnings.simplefilter("ignore", DeprecationWarning)
        return os.fork()


def _try(items: list[Item], renewal: Renewal, survey: Survey, run_hooks: Callable[[], object]) -> list[Key]:
    renewal.finish()
    run_hooks()
    gc.collect()
    buffered.flush_all()
    running = collections.Counter(it.work for it in survey.items() if isinstance(it, Thread))
    needed = collections.Counter(it.work for it in items if isinstance(it, Thread))
    return [
        it.key
        for it in items
        if (running[it.work] >= needed[it.work] if isinstance(it, Thread) else not renewal.is_dead(it.key))
    ]
