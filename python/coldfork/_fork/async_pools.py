"""As `pools`, for the clients that need their event loop in order to close a connection."""

import os
from typing import Any


async def of_sqlalchemy(engine: Any) -> None:
    pool, url = engine.pool, engine.url
    is_in_memory = url.get_backend_name() == "sqlite" and not os.path.isfile(url.database or "")
    if hasattr(pool, "checkedout") and pool.checkedin() and not (pool.checkedout() or is_in_memory):
        await engine.dispose()


async def of_asyncpg(pool: Any) -> None:
    """From 0.32 it would at once open as many as its least size."""
    least, pool._minsize = pool._minsize, 0
    try:
        for holder in pool._holders:
            if not holder._in_use:
                await holder.close()
    finally:
        pool._minsize = least


async def of_redis(pool: Any) -> None:
    await pool.disconnect(inuse_connections=False)


async def of_httpcore(pool: Any) -> None:
    for connection in pool.connections:
        if connection.is_idle():
            await connection.aclose()


async def of_aiohttp(connector: Any) -> None:
    for idle in getattr(connector, "_conns", {}).values():
        for protocol, _ in idle:
            protocol.abort()
        idle.clear()
