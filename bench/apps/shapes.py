"""The shapes of request that a server meets, for WSGI and ASGI.

/answer/N is N bytes in one piece, /stream/C/N is C pieces of N bytes, /file/N is a file of that name in
$FILES, and /upload reads the request's body. A WebSocket echoes.
"""

import os
from collections.abc import Awaitable, Callable, Iterable
from functools import cache
from typing import Any

HELLO = b'{"status":"ok"}'
BLOCK = 1 << 16
Message = dict[str, Any]


@cache
def route(path: str) -> tuple[str, int, bytes]:
    """The kind of answer, how many pieces it has, and one of them."""
    kind, *numbers = path[1:].split("/")
    if kind in ("answer", "stream"):
        return kind, int(numbers[0]) if kind == "stream" else 1, b"x" * int(numbers[-1])
    return kind, 1, HELLO


def file_of(path: str) -> tuple[str, str]:
    size = path.rpartition("/")[2]
    return f"{os.environ['FILES']}/{size}", size


def wsgi(environ: dict[str, Any], start_response: Callable[..., object]) -> Iterable[bytes]:
    kind, count, piece = route(environ["PATH_INFO"])
    if kind == "stream":
        start_response("200 OK", [("Content-Type", "text/plain")])
        return (piece for _ in range(count))
    if kind == "file":
        name, size = file_of(environ["PATH_INFO"])
        start_response("200 OK", [("Content-Length", size)])
        file, wrapper = open(name, "rb"), environ.get("wsgi.file_wrapper")  # noqa: SIM115
        return wrapper(file, BLOCK) if wrapper else iter(lambda: file.read(BLOCK), b"")
    if kind == "upload":
        length = int(environ["CONTENT_LENGTH"])
        assert len(environ["wsgi.input"].read(length)) == length
    start_response("200 OK", [("Content-Type", "text/plain"), ("Content-Length", str(len(piece)))])
    return [piece]


async def asgi(
    scope: Message, receive: Callable[[], Awaitable[Message]], send: Callable[[Message], Awaitable[None]]
) -> None:
    if scope["type"] == "websocket":
        await receive()
        await send({"type": "websocket.accept"})
        while (message := await receive())["type"] == "websocket.receive":
            await send({"type": "websocket.send", "text": message["text"]})
    if scope["type"] != "http":
        return
    kind, count, piece = route(scope["path"])
    if kind == "stream":
        await send({"type": "http.response.start", "status": 200, "headers": []})
        for left in reversed(range(count)):
            await send({"type": "http.response.body", "body": piece, "more_body": left > 0})
        return
    if kind == "file":
        name, size = file_of(scope["path"])
        headers = [(b"content-length", size.encode())]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        if "http.response.pathsend" in (scope.get("extensions") or ()):
            return await send({"type": "http.response.pathsend", "path": name})
        with open(name, "rb") as file:
            while block := file.read(BLOCK):
                await send({"type": "http.response.body", "body": block, "more_body": True})
        return await send({"type": "http.response.body"})
    while kind == "upload" and (await receive()).get("more_body"):
        pass
    headers = [(b"content-type", b"text/plain"), (b"content-length", b"%d" % len(piece))]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    await send({"type": "http.response.body", "body": piece})
