"""An app that shows what uvicorn's settings have done to it."""

import asyncio
import json
import os
import time


async def app(scope, receive, send):
    if scope["type"] == "lifespan":
        await receive()
        await send({"type": "lifespan.startup.complete"})
        await receive()
        print("shut down", flush=True)
        return await send({"type": "lifespan.shutdown.complete"})
    if scope["path"] == "/held":
        print("held", flush=True)
        deadline = time.monotonic() + 60
        while not os.path.exists("released") and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
    facts = {key: scope[key] for key in ("type", "root_path", "client", "scheme")}
    await send({"type": "http.response.start", "status": 200, "headers": [(b"x-a", b"own")]})
    await send({"type": "http.response.body", "body": json.dumps({**facts, "env": {**os.environ}}).encode()})


def make():
    return app
