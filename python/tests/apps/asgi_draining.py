"""A request's background work, which goes on for good once the worker has no I/O thread."""

import asyncio
import contextlib
from pathlib import Path


def has_io_thread():
    for name in Path("/proc/self/task").glob("*/comm"):
        with contextlib.suppress(OSError):
            if name.read_text() == "coldfork io\n":
                return True
    return False


async def app(scope, receive, send):
    if scope["type"] == "lifespan":
        for phase in "startup", "shutdown":
            await receive()
            print(f"the {phase} has run", flush=True)
            await send({"type": f"lifespan.{phase}.complete"})
        return
    assert has_io_thread()
    await send({"type": "http.response.start", "status": 204})
    await send({"type": "http.response.body"})
    while has_io_thread():
        await asyncio.sleep(0.01)
    try:
        await asyncio.sleep(0.01)
        print("the I/O thread has ended", flush=True)
        await asyncio.Event().wait()
    finally:
        print("the work was cancelled", flush=True)
