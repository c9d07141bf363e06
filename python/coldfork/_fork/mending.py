"""Finding out what the app's own fork handlers and hooks mend, by letting them try in a child."""

import collections
import contextlib
import gc
import marshal
import os
import signal
import warnings
from collections.abc import Callable

from coldfork._fork import spares, survey
from coldfork._fork.inventory import Item, Key, Socket, Thread, Use
from coldfork._fork.renewal import Renewal
from coldfork._freeze import buffered
from coldfork._native import carry

_PATIENCE = 10


def can_be_mended(item: Item) -> bool:
    is_connection = isinstance(item, Socket) and item.use is Use.CONNECTION
    return is_connection or isinstance(item, Thread) and item.module is not None


def mended(items: list[Item], renewal: Renewal, run_hooks: Callable[[], object]) -> set[Key]:
    """The connections that a new worker would close, and the threads that it would start again.

    Such a thread is not carried, as its work would then be done twice.
    """
    if not any(map(can_be_mended, items)):
        return set()
    reader, writer = os.pipe()
    renewal.pass_over([reader, writer])
    pid = fork(renewal)
    if pid == 0:
        try:
            os.write(writer, marshal.dumps([tuple(it) for it in _try(items, renewal, run_hooks)]))
        finally:
            os._exit(0)
    os.close(writer)
    try:
        answer = spares.is_readable(reader, _PATIENCE) and os.read(reader, 1 << 16)
    finally:
        os.close(reader)
        # A handler of the app's may have reaped it.
        with contextlib.suppress(ProcessLookupError, ChildProcessError):
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
    keys = {Key(*it) for it in marshal.loads(answer)} if answer else set()
    renewal.carrier.note_restarted(it for it in items if isinstance(it, Thread) and it.key in keys)
    return keys


def fork(renewal: Renewal) -> int:
    """A child that is like a new worker, but unknown to the supervisor."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return renewal.fork(lambda carries: carry.fork() if carries else os.fork()) or 0


def _try(items: list[Item], renewal: Renewal, run_hooks: Callable[[], object]) -> list[Key]:
    carried = {*carry.held()}
    renewal.finish(releases=False)
    run_hooks()
    gc.collect()
    buffered.flush_all()
    threads = [it for it in survey.threads() if it.module]
    # A hook may have ended the old one, in order to start another.
    lasting = {it.job for it in threads if it.key.number in carried}
    started = collections.Counter(it.job for it in threads if it.key.number not in carried)
    needed = collections.Counter(it.job for it in items if isinstance(it, Thread))

    def is_mended(item: Item) -> bool:
        if not isinstance(item, Thread):
            return not renewal.is_dead(item.key)
        return started[item.job] >= needed[item.job] and bool(item.doubt or item.job in lasting)

    return [it.key for it in items if can_be_mended(it) and is_mended(it)]
