"""Closing the connections of clients that open new ones when they need them."""

import sys
from collections.abc import Callable
from typing import Any

_SESSIONS = "sqlalchemy.orm.Session"
_CONNECTIONS = "sqlalchemy.engine.Connection"
_REDIS_POOLS = "redis.connection.ConnectionPool"
BORROWERS = _SESSIONS, _CONNECTIONS


def close_django() -> None:
    conf = sys.modules.get("django.conf")
    # Asking for the connections of a Django without settings is an error.
    if not (conf and conf.settings.configured):
        return
    if db := sys.modules.get("django.db"):
        for connection in db.connections.all():
            connection.close()
            # Reading `pool` would open one.
            if getattr(connection, "_connection_pools", None):
                connection.close_pool()
    if cache := sys.modules.get("django.core.cache"):
        cache.close_caches()


def take_back(objects: dict[str, list[Any]]) -> None:
    """Close what the pools have lent out. Each borrower then connects at its next use.

    No other thread may be running, as it could be in the midst of a transaction.
    """
    for pool in objects[_REDIS_POOLS]:
        pool.disconnect()
    _end_transactions(objects[_SESSIONS], objects[_CONNECTIONS])


def _end_transactions(sessions: list[Any], connections: list[Any]) -> None:
    held = {it for it in connections if not (it.closed or it.invalidated or _is_local(it.dialect))}
    for connection in held:
        connection.invalidate()
    for session in sessions:
        if held.intersection(getattr(getattr(session, "_transaction", None), "_connections", ())):
            session.rollback()
    for connection in held:
        if not connection.closed and (transaction := connection.get_transaction()):
            transaction.rollback()


def _is_local(dialect: Any) -> bool:
    """Such a database may be in memory, where closing it would lose it."""
    return getattr(dialect, "name", None) in ("sqlite", "duckdb", None)


def _sqlalchemy_pool(pool: Any) -> None:
    # An asynchronous driver needs its event loop in order to close.
    if not getattr(pool._dialect, "is_async", False):
        if isinstance(pool, sys.modules["sqlalchemy.pool"].QueuePool):
            pool.dispose()
        elif not _is_local(pool._dialect):
            pool.dispose()


def _psycopg2_pool(pool: Any) -> None:
    # `closeall` would close the pool itself.
    while pool._pool:
        pool._pool.pop().close()


def _http_connection(connection: Any) -> None:
    """urllib3's are of this class too, and so those of requests and botocore."""
    response = connection._HTTPConnection__response
    is_idle = connection._HTTPConnection__state == "Idle" and (response is None or response.isclosed())
    if is_idle and connection.sock and connection.auto_open:
        connection.close()


def _httpcore_pool(pool: Any) -> None:
    for connection in pool.connections:
        if connection.is_idle():
            connection.close()


def _peewee_database(database: Any) -> None:
    if database.autoconnect and not database.deferred and "Sqlite" not in str(type(database).__mro__):
        database.close()
        if hasattr(database, "close_idle"):
            database.close_idle()


def _manager_proxy(local: Any) -> None:
    if connection := vars(local).pop("connection", None):
        connection.close()


CLOSERS: dict[str, Callable[[Any], object]] = {
    "sqlalchemy.pool.Pool": _sqlalchemy_pool,
    "psycopg2.pool.AbstractConnectionPool": _psycopg2_pool,
    "peewee.Database": _peewee_database,
    _REDIS_POOLS: lambda pool: pool.disconnect(inuse_connections=False),
    "pymemcache.client.base.Client": lambda client: client.close(),
    "http.client.HTTPConnection": _http_connection,
    "httpcore.ConnectionPool": _httpcore_pool,
    "multiprocessing.util.ForkAwareLocal": _manager_proxy,
}
