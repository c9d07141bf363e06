"""A request that the master makes up."""

import asyncio

from coldfork import _native
from coldfork._asgi.protocol import App, Message, Scope
from coldfork._errors import describe

_STREAM_TIME = 0.2
"""The seconds for which a streamed response may run. It may never end."""

_MOST_PIECES = 1000


async def request(app: App, scope: Scope) -> int:
    """Call the app as a client that sends no body would, and return the response's status."""
    status, pieces, path = 500, 0, scope["path"]
    unread: list[Message] = [{"type": "http.request", "body": b"", "more_body": False}]
    left = asyncio.Event()

    async def receive() -> Message:
        if unread:
            return unread.pop()
        await left.wait()
        return {"type": "http.disconnect"}

    async def send(message: Message) -> None:
        nonlocal status, pieces
        if message["type"] == "http.response.start":
            status = message["status"]
        elif not message.get("more_body"):
            left.set()
        elif (pieces := pieces + 1) == 1:
            asyncio.get_running_loop().call_later(_STREAM_TIME, leave)
        elif pieces > _MOST_PIECES:
            leave()
            await asyncio.sleep(0)

    def leave() -> None:
        if not left.is_set():
            left.set()
            task.cancel()

    async def call() -> None:
        try:
            await app(scope, receive, send)
        except Exception as error:
            _native.log_app_failure("GET", path, f"the app failed\n{describe(error)}")

    task = asyncio.create_task(call())
    await asyncio.wait([task])
    return status
