"""An ASGI app with no framework, whose paths each try one part of the specification."""

import asyncio
import contextvars
import hashlib
import json
import os
import socket
import sys
import time
from urllib.parse import parse_qsl

LIFESPAN = os.environ.get("LIFESPAN", "")
seen = contextvars.ContextVar("seen", default="nothing")
counts = {"sent": 0, "received": 0, "startups": 0}
kept = []
release = asyncio.Event()


def say(*words):
    os.write(1, (" ".join(map(str, words)) + "\n").encode())


async def app(scope, receive, send):
    if scope["type"] == "lifespan":
        return await lifespan(scope, receive, send)
    name = scope["path"].removeprefix(scope["root_path"]).split("/")[1]
    prefix = "ws_" if scope["type"] == "websocket" else "http_"
    query = dict(parse_qsl(scope["query_string"].decode()))
    if prefix == "ws_":
        assert await receive() == {"type": "websocket.connect"}
    await globals()[prefix + name](scope, receive, send, **({} if name == "scope" else query))


async def lifespan(scope, receive, send):
    if LIFESPAN == "unknown":
        raise ValueError("only HTTP is spoken here")
    assert await receive() == {"type": "lifespan.startup"}
    await asyncio.sleep(0.01)
    if LIFESPAN == "fails":
        return await send({"type": "lifespan.startup.failed", "message": "the database is away"})
    if LIFESPAN == "large":
        kept.append(os.urandom(1 << 20) * 40)
    if LIFESPAN == "task":
        kept.append(asyncio.create_task(refresh_for_ever()))
    if LIFESPAN.isdigit():
        kept.append(socket.create_connection(("127.0.0.1", int(LIFESPAN))))
    counts["startups"] += 1
    scope["state"]["started_in"] = os.getpid()
    token = seen.set("the lifespan's")
    say("startup in", os.getpid())
    await send({"type": "lifespan.startup.complete"})
    assert await receive() == {"type": "lifespan.shutdown"}
    await asyncio.sleep(0.01)
    seen.reset(token)
    say("shutdown in", os.getpid())
    await send({"type": "lifespan.shutdown.complete"})


async def refresh_for_ever():
    await asyncio.Event().wait()


def start(status=200, **headers):
    pairs = [(name.replace("_", "-").encode(), str(value).encode()) for name, value in headers.items()]
    return {"type": "http.response.start", "status": status, "headers": pairs}


def body(data=b"", more=False):
    return {"type": "http.response.body", "body": data, "more_body": more}


def to_json(value):
    return json.dumps(value, default=lambda data: data.decode("latin-1"))


async def reply(send, value):
    data = to_json(value).encode()
    await send(start(content_length=len(data)))
    await send(body(data))


async def http_scope(scope, receive, send):
    await reply(send, scope)
    scope["state"]["left"] = scope["asgi"]["left"] = scope["extensions"]["left"] = "behind"


async def http_about(scope, receive, send):
    loop = type(asyncio.get_running_loop()).__module__.split(".")[0]
    await reply(send, {**counts, **scope["state"], "pid": os.getpid(), "loop": loop})


async def http_context(scope, receive, send):
    before = seen.get()
    seen.set("a request's")
    await asyncio.sleep(0)
    await reply(send, before)


async def http_digest(scope, receive, send, wait=""):
    if wait:
        await release.wait()
    digest, largest, more = hashlib.sha256(), 0, True
    while more:
        message = await asyncio.create_task(receive())
        if message["type"] == "http.disconnect":
            return say("the upload was cut")
        digest.update(message["body"])
        largest, more = max(largest, len(message["body"])), message["more_body"]
    await reply(send, {"sha256": digest.hexdigest(), "largest": largest})


async def http_release(scope, receive, send):
    release.set()
    release.clear()
    await reply(send, None)


async def http_echo(scope, receive, send):
    await send(start())
    more = True
    while more:
        message = await receive()
        await send(body(message["body"], more := message["more_body"]))


async def http_poll(scope, receive, send, started=""):
    await receive()
    if started:
        await send(start())
    say("polling")
    say("received", (await receive())["type"])
    try:
        await send(body(b"late") if started else start())
    except OSError:
        say("send raised")
        raise


async def http_flood(scope, receive, send):
    await send(start())
    try:
        while True:
            await send(body(bytes(1 << 16), more=True))
            counts["sent"] += 1 << 16
    except OSError:
        say("the flood ended")
        raise


async def http_drip(scope, receive, send):
    """It is slower than its client, so `send` never has to wait."""
    await send(start())
    while True:
        time.sleep(0.001)
        await send(body(b"drip", more=True))


async def http_background(scope, receive, send, first=""):
    if first:
        say("waiting")
        await release.wait()
    await reply(send, "done")
    say("received", (await receive())["type"])
    await asyncio.sleep(0.5)
    say("the background work is done")


async def http_block(scope, receive, send, seconds):
    await reply(send, "before")
    time.sleep(float(seconds))


async def http_timer(scope, receive, send):
    asyncio.get_running_loop().call_later(0.05, block_in_a_timer)
    await reply(send, None)


def block_in_a_timer():
    time.sleep(600)


async def http_sleep(scope, receive, send, seconds):
    await asyncio.sleep(float(seconds))
    await reply(send, "rested")


async def http_file(scope, receive, send, path):
    await send(start(content_length=os.path.getsize(path)))
    await send({"type": "http.response.pathsend", "path": path})
    os.remove(path)


async def http_status(scope, receive, send, code):
    await send(start(int(code), content_length=5, transfer_encoding="chunked"))
    await send(body(bytearray(b"he"), more=True))
    await send(body(memoryview(b"llo"), more=True))
    await asyncio.sleep(0.01)
    await send(body())
    say("sent", scope["method"], code)


FAULTS = {
    "silent": [],
    "body-first": [body()],
    "text-header": [{**start(), "headers": [("a", "b")]}],
    "split-header": [start(a="b\r\nc: d")],
    "bad-status": [start(99)],
    "text-body": [start(), body("text")],
    "too-long": [start(content_length=1), body(b"ab")],
    "too-short": [start(content_length=3), body(b"ab")],
    "unfinished": [start(), body(b"ab", more=True)],
}


async def http_fault(scope, receive, send, kind):
    if kind == "exit":
        sys.exit(3)
    for message in FAULTS[kind]:
        await send(message)


async def ws_scope(scope, receive, send):
    accept = {"type": "websocket.accept", "headers": [(b"x-greeting", b"hello")]}
    await send({**accept, "subprotocol": scope["subprotocols"][-1]})
    await send({"type": "websocket.send", "text": to_json(scope)})


async def ws_echo(scope, receive, send, wait=""):
    await send({"type": "websocket.accept"})
    if wait:
        await release.wait()
    while (message := await receive())["type"] == "websocket.receive":
        await send({**message, "type": "websocket.send"})
    try:
        await send({"type": "websocket.send", "text": "late"})
    except OSError:
        say("closed with", message["code"], message["reason"])
        raise


async def ws_sip(scope, receive, send):
    """It is slower than its client, so `receive` never has to wait."""
    await send({"type": "websocket.accept"})
    while (await receive())["type"] == "websocket.receive":
        time.sleep(0.001)
        counts["received"] += 1


async def ws_close(scope, receive, send, code, reason):
    await send({"type": "websocket.accept"})
    await send({"type": "websocket.send", "text": "goodbye"})
    await send({"type": "websocket.close", "code": int(code), "reason": reason})


async def ws_refuse(scope, receive, send):
    await send({"type": "websocket.close"})


async def ws_deny(scope, receive, send):
    await send({**start(401, www_authenticate="Bearer"), "type": "websocket.http.response.start"})
    await send({**body(b"log in"), "type": "websocket.http.response.body"})


async def ws_fail(scope, receive, send, accept=""):
    if accept:
        await send({"type": "websocket.accept"})
    raise ValueError("the socket's app broke")


async def ws_flood(scope, receive, send):
    await send({"type": "websocket.accept"})
    while True:
        await send({"type": "websocket.send", "bytes": bytes(1 << 16)})
        counts["sent"] += 1 << 16


def wrapped(scope, receive, send):
    return app(scope, receive, send)


def opaque(*arguments):
    return app(*arguments)


class Legacy:
    def __init__(self, scope):
        pass
