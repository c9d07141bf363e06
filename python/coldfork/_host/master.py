"""A master's steps, from the load to its exit."""

import gc
import sys
import threading

from coldfork import _native
from coldfork._host import files, hooks, openmp, signals


def before_load(has_one_worker: bool) -> None:
    hooks.call("before_load")


def after_load() -> None:
    hooks.call("master_ready")


def release() -> list[str]:
    """Give up what a fork cannot carry over, and describe what is left."""
    signals.stop_guarding()
    _close_connections()
    openmp.release()
    threads = [thread.name for thread in threading.enumerate() if thread is not threading.current_thread()]
    if threads:
        message = "the app left threads running, and no worker will have them"
        _native.log_leftover(message, "start them in a --post-fork hook", threads=", ".join(threads))
    return threads


def before_fork(number: int) -> None:
    if hooks.exist_for("before_fork"):
        hooks.call("before_fork", number)
        _close_connections()
    # Or each worker would write the master's unwritten data again.
    files.flush_inherited()


def after_fork() -> None:
    hooks.call("after_fork_in_master")


def finish() -> None:
    hooks.call("master_exit")
    clean_up()


def clean_up() -> None:
    files.flush_inherited()


def _close_connections() -> None:
    """Close Django's and SQLAlchemy's connections. Each worker opens its own when it needs them."""
    if pools := sys.modules.get("sqlalchemy.pool"):
        # The other pools may hold a database that is in memory, or need an event loop to close.
        for pool in gc.get_referrers(pools.QueuePool):
            if type(pool) is pools.QueuePool:
                pool.dispose()
    if db := sys.modules.get("django.db"):
        # Asking for the connections of a Django without settings is an error.
        if not sys.modules["django.conf"].settings.configured:
            return
        for connection in db.connections.all():
            connection.close()
            # Reading `pool` would open one.
            if getattr(connection, "_connection_pools", None):
                connection.close_pool()
    if cache := sys.modules.get("django.core.cache"):
        if sys.modules["django.conf"].settings.configured:
            cache.close_caches()
