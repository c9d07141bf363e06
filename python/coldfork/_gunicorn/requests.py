"""The hooks of a request, and their `req` and `resp` arguments."""

import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any

from coldfork import _native
from coldfork._gunicorn.arbiter import Server, Worker

Environ = dict[str, Any]

_UNPREFIXED = "CONTENT_TYPE", "CONTENT_LENGTH"
_FAILED = "500 Internal Server Error"


class Request:
    def __init__(self, environ: Environ) -> None:
        self.method: str = environ["REQUEST_METHOD"]
        self.uri: str = environ["RAW_URI"]
        self.path, _, self.query = self.uri.partition("?")
        self.fragment = ""
        major, _, minor = environ["SERVER_PROTOCOL"].removeprefix("HTTP/").partition(".")
        self.version = int(major), int(minor or 0)
        self.scheme: str = environ["wsgi.url_scheme"]
        self.body = environ.get("wsgi.input")
        port = environ.get("REMOTE_PORT")
        self.peer_addr = self.remote_addr = (environ["REMOTE_ADDR"], int(port)) if port else ""
        self.headers = _headers(environ)

    def apply_headers(self, environ: Environ) -> bool:
        """`pre_request` may have changed them, as to add a request id. Say whether it has."""
        if self.headers == (before := _headers(environ)):
            return False
        for name, _ in before:
            del environ[key_of(name)]
        for name, value in self.headers:
            key = key_of(name)
            environ[key] = f"{environ[key]},{value}" if key in environ else value
        return True


def _headers(environ: Environ) -> list[tuple[str, str]]:
    keys = (key for key in environ if key.startswith("HTTP_") or key in _UNPREFIXED)
    return [(key.removeprefix("HTTP_").replace("_", "-"), environ[key]) for key in keys]


def key_of(header: str) -> str:
    key = header.upper().replace("-", "_")
    return key if key in _UNPREFIXED else f"HTTP_{key}"


class Response:
    def __init__(self, req: Request) -> None:
        self.req = req
        self.status = _FAILED
        self.headers: list[tuple[str, str]] = []
        self.sent = 0

    @property
    def status_code(self) -> int | None:
        return int(self.status[:3]) if self.status[:3].isdecimal() else None

    @property
    def response_length(self) -> int | None:
        lengths = (value.strip() for name, value in self.headers if name.lower() == "content-length")
        return next((int(length) for length in lengths if length.isdecimal()), None)

    def count(self, length: int) -> None:
        if self.req.method != "HEAD":
            self.sent += length

    def fail(self) -> None:
        """The app has raised. Until it has sent something, that is what the client is told."""
        if not self.sent:
            self.status, self.headers = _FAILED, []


class Observer:
    """All that wants to see an app's requests. With `write_line`, the worker's own access log stops."""

    def __init__(
        self, server: Server, write_line: Callable[..., object] | None, *, has_hooks: bool = True
    ) -> None:
        self.write_line = write_line
        self.statsd = server.statsd
        self.pre_request = server.cfg.pre_request if has_hooks else None
        self.post_request = server.cfg.post_request if has_hooks else None
        self.is_needed = any(vars(self).values())
        if write_line:
            _native.take_over_access_log()


class Exchange:
    """One request, on its way past an observer."""

    def __init__(self, observer: Observer, worker: Worker, environ: Environ) -> None:
        self.environ = environ
        self.req = Request(environ)
        self.resp = Response(self.req)
        self._observer = observer
        self._worker = worker
        self._began = time.monotonic()

    def begin(self) -> bool:
        """Say whether a hook has changed the headers."""
        if not self._observer.pre_request:
            return False
        self._observer.pre_request(self._worker, self.req)
        return self.req.apply_headers(self.environ)

    def finish(self) -> None:
        observer, took = self._observer, timedelta(seconds=time.monotonic() - self._began)
        try:
            if observer.write_line:
                observer.write_line(self.resp, self.req, self.environ, took)
            if observer.statsd:
                observer.statsd.count_request(self.resp.status_code or 500, took)
            if observer.post_request:
                observer.post_request(self._worker, self.req, self.environ, self.resp)
        except Exception:
            self._worker.log.exception("post_request, or the access log, failed")
