"""The same few pages as a WSGI app and as an ASGI app."""

import hashlib
import json
import time


def page(path, seen, body):
    """The blocks of a response."""
    if path == "/large":
        yield b"x" * (32 << 20)
    elif path == "/block":
        time.sleep(3600)
    elif path in ("/stream", "/cut"):
        yield from (bytes([number]) * 100_000 for number in range(20))
        if path == "/cut":
            raise RuntimeError("asked to")
    else:
        yield json.dumps({**seen, "path": path, "body": hashlib.sha256(body).hexdigest()}).encode()


def headers(path):
    return [("content-length", str(32 << 20))] if path == "/large" else []


def wsgi(environ, start_response):
    seen = {
        "scheme": environ["wsgi.url_scheme"],
        "version": environ["SERVER_PROTOCOL"].removeprefix("HTTP/"),
        "query": environ["QUERY_STRING"],
        "host": environ.get("HTTP_HOST"),
    }
    start_response("200 OK", headers(environ["PATH_INFO"]))
    return page(environ["PATH_INFO"], seen, environ["wsgi.input"].read())


async def asgi(scope, receive, send):
    if scope["type"] != "http":
        return
    seen = {
        "scheme": scope["scheme"],
        "version": scope["http_version"],
        "query": scope["query_string"].decode("latin-1"),
        "host": dict(scope["headers"]).get(b"host", b"").decode(),
    }
    body, message = b"", {"more_body": True}
    while message.get("more_body"):
        message = await receive()
        body += message.get("body", b"")
    fields = [(name.encode(), value.encode()) for name, value in headers(scope["path"])]
    await send({"type": "http.response.start", "status": 200, "headers": fields})
    for block in page(scope["path"], seen, body):
        await send({"type": "http.response.body", "body": block, "more_body": True})
    await send({"type": "http.response.body"})
