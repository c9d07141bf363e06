"""Giving each worker a PostgreSQL session of its own, inside the connection object that the app holds.

It is for a connection in a global, or in a pool of the app's own make, which nothing would open again.
"""

import sys
from collections.abc import Callable
from typing import Any

CONNECTIONS = "psycopg2.extensions.connection", "psycopg.Connection"

# libpq's PQTRANS_IDLE and PQTRANS_INTRANS.
_IDLE, _IN_TRANSACTION = 0, 2

# A statement that repeats this session's settings, or no row if it has anything else of its own.
# The user and the role come last, as they may lack the right to make the other settings.
_DESCRIBE_SESSION = """
    select 'select ' || string_agg(format('set_config(%L, %L, false)', name, current_setting(name)), ', ')
    from (
        select name from pg_settings where source = 'session' and name !~ '^transaction_'
        union all select 'session_authorization' where session_user <> (
            select usename from pg_stat_activity where pid = pg_backend_pid())
        union all select 'role'
    ) as settings
    having txid_current_if_assigned() is null
        and pg_my_temp_schema() = 0
        and not exists (select from pg_listening_channels())
        and not exists (select from pg_cursors where name <> '')
        and not exists (select from pg_prepared_statements where from_sql)
        and not exists (
            select from pg_locks where pid = pg_backend_pid()
            and (locktype = 'advisory' or locktype = 'relation' and mode <> 'AccessShareLock'))
"""


def plan_renewal(connection: Any) -> Callable[[], None] | None:
    """Call in the master. The result is for a worker in which the connection's socket is a dead one."""
    if connection.closed or getattr(connection, "async_", False):
        return None
    status = connection.info.transaction_status
    if status not in (_IDLE, _IN_TRANSACTION):
        return None
    if status == _IN_TRANSACTION:
        _run(connection, "savepoint coldfork")
    try:
        row = _run(connection, _DESCRIBE_SESSION)
    except connection.Error:
        row = None  # Other databases speak this protocol too.
    if row or status == _IDLE:
        connection.rollback()
    else:
        _run(connection, "rollback to savepoint coldfork")
    return (lambda: _renew(connection, row[0])) if row else None


def _renew(connection: Any, settings: str) -> None:
    if connection.closed:
        return
    if _is_psycopg2(connection):
        import ctypes

        # The extension leads to the copy of libpq that it was linked with.
        libpq = ctypes.CDLL(sys.modules["psycopg2._psycopg"].__file__)
        libpq.PQreset(ctypes.c_void_p(connection.pgconn_ptr))
    else:
        connection._prepared.clear()
        connection.pgconn.reset()
    _run(connection, settings)
    connection.commit()


def _run(connection: Any, statement: str) -> Any:
    """The first row, as a tuple, whatever kind of cursor the app has chosen."""
    if _is_psycopg2(connection):
        cursor = sys.modules["psycopg2.extensions"].cursor(connection)
    else:
        psycopg = sys.modules["psycopg"]
        cursor = psycopg.Cursor(connection, row_factory=psycopg.rows.tuple_row)
    with cursor:
        cursor.execute(statement)
        return cursor.fetchone() if cursor.description else None


def _is_psycopg2(connection: Any) -> bool:
    return not hasattr(connection, "pgconn")
