"""One small site in each ASGI framework: a login, an upload, an event stream and a WebSocket."""

import asyncio
import hashlib


def summary(data):
    return {"size": len(data), "sha256": hashlib.sha256(data).hexdigest()}


async def events(endless):
    """Three events. An `endless` stream then stays open and silent, as most do."""
    try:
        for number in range(3):
            yield f"data: {number}\n\n".encode()
            await asyncio.sleep(0.001)
        if endless:
            await asyncio.Event().wait()
    finally:
        if endless:
            print("the stream was closed", flush=True)


async def zeros():
    while True:
        yield bytes(1 << 16)
