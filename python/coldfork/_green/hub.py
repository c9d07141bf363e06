"""Patching the standard library when gunicorn would, and giving each process a hub of its own."""

import _signal  # type: ignore[import-not-found]
import os
import sys
import weakref

import gevent
from gevent import monkey

from coldfork import _native
from coldfork._green import unpatched
from coldfork._host import hooks

# The seconds of a sleep that takes the hub all the way round.
_A_ROUND = 0.001


def begin(options: _native.Options) -> None:
    """Call in a master, just before the load is watched."""
    unpatched.shield()
    _native.rule_out_reforks("a worker on gevent cannot be forked")
    # Ahead of the app's handlers, which may use the hub.
    os.register_at_fork(after_in_child=gevent.reinit)
    # gunicorn patches after `post_fork`, and after a preload, whose threads are real ones of the master's.
    if options.preload is None and not hooks.needed_before_load():
        monkey.patch_all()
        _open_hub()
        gevent.Greenlet.add_spawn_callback(_report_spawn)
    hooks.register(_HubHooks())


def settle() -> None:
    """Call once the load is over. The hub does what was left to it, such as to close descriptors."""
    if monkey.is_module_patched("threading"):
        gevent.sleep(_A_ROUND)
        if not len(pool := gevent.get_hub().threadpool):
            pool.size = 0


class _HubHooks(hooks.Hooks):
    _has_installed_sigchld = False

    def after_load(self, app: object) -> None:
        for spawn in _spawns:
            spawn.has_outlived_import = not spawn.dead

    def master_ready(self) -> None:
        if monkey.is_module_patched("os"):
            # A spare has the poller of the process that went on with the load.
            gevent.reinit()
            # Or a hook that runs a program would put gevent's handler in place of the master's.
            gevent.get_hub().loop.install_sigchld()
            self._has_installed_sigchld = True

    def after_fork(self, worker: hooks.Worker) -> None:
        monkey.patch_all()
        if self._has_installed_sigchld:
            # Until the app has gevent start a child, gevent must not reap the others.
            _signal.signal(_signal.SIGCHLD, _signal.getsignal(_signal.SIGCHLD) or _signal.SIG_DFL)
            gevent.get_hub().loop.reset_sigchld()
        gevent.get_hub().loop.update_now()

    def worker_ready(self, worker: hooks.Worker) -> None:
        gevent.Greenlet.remove_spawn_callback(_report_spawn)
        _spawns.clear()


def _open_hub() -> None:
    """Have it open its descriptors now, so that they count as the server's. `reinit` renews them."""
    with gevent.get_hub().loop.async_() as watcher:
        watcher.start(id)
        watcher.stop()


class _Spawn:
    """A greenlet of the load's, as the watch hears of it."""

    def __init__(self, greenlet: gevent.Greenlet) -> None:
        self._greenlet = weakref.ref(greenlet)
        self.has_outlived_import = False

    @property
    def dead(self) -> bool:
        """What it does after the import is each worker's to do, though a warm-up may let it finish here."""
        greenlet = self._greenlet()
        return not self.has_outlived_import and (greenlet is None or bool(greenlet.dead))


_spawns: list[_Spawn] = []


def _report_spawn(greenlet: gevent.Greenlet) -> None:
    _spawns.append(spawn := _Spawn(greenlet))
    sys.audit("coldfork.greenlet", spawn)
