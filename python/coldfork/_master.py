"""What a loaded app has to give up, or be told about, before its master forks."""

import gc
import sys
import threading


def close_connections() -> None:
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


def other_threads() -> list[str]:
    """The names of the threads that no worker will have."""
    return [thread.name for thread in threading.enumerate() if thread is not threading.current_thread()]
