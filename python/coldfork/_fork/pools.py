"""Closing the idle connections of clients that open new ones when they need them, and nothing else.

A connection that is lent out, or that is the only home of its data, is left open.
"""

import sys
import threading
from typing import Any

from coldfork._fork import executors


def of_django(connection: Any) -> None:
    """Each thread has its own. Another's is closed only if that thread is idle."""
    idle = {it.number for it in executors.of_idle_thread_pools()}
    busy = (
        it
        for it in threading.enumerate()
        if it is not threading.current_thread() and it.native_id not in idle
    )
    is_idle = connection.connection is None or connection.autocommit and not connection.in_atomic_block
    if is_idle and all(it.ident != connection._thread_ident for it in busy):
        connection.inc_thread_sharing()
        try:
            connection.close()
        finally:
            connection.dec_thread_sharing()
        # Reading `pool` would open one.
        if getattr(connection, "_connection_pools", None):
            connection.close_pool()


def of_django_caches(_: object) -> None:
    if sys.modules["django.conf"].settings.configured:
        sys.modules["django.core.cache"].close_caches()


def of_sqlalchemy(pool: Any) -> None:
    # An asynchronous driver needs its event loop in order to close.
    if getattr(pool._dialect, "is_async", False) or pool.checkedout():
        return
    records = list(pool._pool.queue)
    if not any(_is_in_memory(getattr(it, "dbapi_connection", None)) for it in records):
        pool.dispose()


def _is_in_memory(connection: Any) -> bool:
    sqlite = sys.modules.get("sqlite3")
    if sqlite and isinstance(connection, sqlite.Connection):
        return not all(path for *_, path in connection.execute("pragma database_list").fetchall())
    return False


def of_psycopg2(pool: Any) -> None:
    # `closeall` would close the pool itself.
    while pool._pool:
        pool._pool.pop().close()


def of_peewee(database: Any) -> None:
    if database.autoconnect and not (database.is_closed() or database.in_transaction()):
        if not _is_in_memory(database.connection()):
            database.close()
    if hasattr(database, "close_idle") and not any(_is_in_memory(it[-1]) for it in database._connections):
        database.close_idle()


def of_redis(pool: Any) -> None:
    pool.disconnect(inuse_connections=False)


def of_pymemcache(client: Any) -> None:
    client.close()


def of_http_client(connection: Any) -> None:
    response = connection._HTTPConnection__response
    is_idle = connection._HTTPConnection__state == "Idle" and (response is None or response.isclosed())
    if is_idle and connection.sock and connection.auto_open:
        connection.close()


def of_httpcore(pool: Any) -> None:
    for connection in pool.connections:
        if connection.is_idle():
            connection.close()
