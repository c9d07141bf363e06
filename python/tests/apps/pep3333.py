"""One route for each thing that PEP 3333 lets an app do, and for each that it forbids."""

import contextlib
import gzip
import hashlib
import io
import json
import os
import sys
import time
from urllib.parse import parse_qsl
from wsgiref.validate import validator

TEXT = [("Content-Type", "text/plain")]
routes = {}


def route(function):
    routes[function.__name__] = function
    return function


def app(environ, start_response):
    name = (environ["PATH_INFO"] + "/").split("/")[1]
    return routes.get(name, describe)(environ, start_response, **dict(parse_qsl(environ["QUERY_STRING"])))


validated = validator(app)


def wait_for_file(path):
    while not os.path.exists(path):
        time.sleep(0.01)


def describe(environ, start_response, **_):
    seen = {key: value for key, value in environ.items() if isinstance(value, str | bool | tuple)}
    digest = hashlib.sha256()
    while block := environ["wsgi.input"].read(1 << 16):
        digest.update(block)
    start_response("200 OK", [("Content-Type", "application/json")])
    return [json.dumps({**seen, "digest": digest.hexdigest(), "pid": os.getpid()}).encode()]


@route
def lines(environ, start_response):
    body = environ["wsgi.input"]
    parts = [
        body.read(2),
        body.readline(),
        body.readline(3),
        next(iter(body)),
        *body.readlines(),
        body.read(9),
    ]
    start_response("200 OK", TEXT)
    return [b"|".join(parts)]


@route
def respond(environ, start_response, status='"200 OK"', headers="[]", blocks="[]", lazy=""):
    """Answers as the query says, in JSON."""
    start_response(json.loads(status), TEXT + [tuple(header) for header in json.loads(headers)])
    body = [block.encode() if isinstance(block, str) else block for block in json.loads(blocks)]
    return iter(body) if lazy else body


@route
def stream(environ, start_response, gate):
    start_response("200 OK", TEXT)
    yield b"first"
    wait_for_file(gate)
    yield b"second"


@route
def wait(environ, start_response, gate):
    print("waiting for", gate)
    wait_for_file(gate)
    start_response("200 OK", TEXT)
    return [b"done"]


@route
def large(environ, start_response, blocks, size):
    start_response("200 OK", TEXT)
    return (b"x" * int(size),) * int(blocks)


@route
def write(environ, start_response):
    write = start_response("200 OK", TEXT)
    write(b"one ")
    write(b"")
    write(b"two ")
    return [b"three"]


class Body:
    """Says when it is closed."""

    def __init__(self, name, blocks):
        self.name, self.blocks = name, blocks

    def __iter__(self):
        return self.blocks

    def close(self):
        print("closed", self.name)
        if self.name == "close-fails":
            raise RuntimeError("close failed")


@route
def closing(environ, start_response, name):
    def blocks():
        if name == "fails-early":
            raise RuntimeError("failed early")
        if name != "never-starts":
            start_response("200 OK", TEXT)
        yield b"first"
        while name.startswith("endless"):
            yield bytes(1 << 16)
        if name == "fails-late":
            raise RuntimeError("failed late")

    return Body(name, blocks())


@route
def exc_info(environ, start_response, first):
    start_response("200 OK", TEXT + [("X-First", "yes")])
    yield first.strip("-").encode()
    try:
        raise KeyError("the original")
    except KeyError:
        start_response("503 Second Thoughts", TEXT, sys.exc_info())
    yield b"replaced"


@route
def twice(environ, start_response, first):
    with contextlib.suppress(ValueError):
        start_response(first, TEXT)
    start_response("201 Created", TEXT)
    return []


@route
def fail(environ, start_response, error):
    start_response("200 OK", TEXT)
    raise {"exit": SystemExit, "pipe": BrokenPipeError, "value": ValueError}[error]("a secret \udcff")


@route
def file(environ, start_response, path, kind="plain", skip="0", length=None):
    opened = {
        "plain": lambda: open(path, "rb"),
        "gzip": lambda: gzip.open(path),
        "memory": lambda: io.BytesIO(open(path, "rb").read()),
    }[kind]()
    opened.read(int(skip))
    close = opened.close
    opened.close = lambda: (close(), print("closed", path))
    start_response("200 OK", TEXT + ([("Content-Length", length)] if length else []))
    return environ["wsgi.file_wrapper"](opened, 4096)


@route
def errors(environ, start_response):
    environ["wsgi.errors"].write("a line for the log\n")
    environ["wsgi.errors"].flush()
    start_response("204 No Content", [])
    return []
