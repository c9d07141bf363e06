"""The `req` and `resp` arguments of gunicorn's hooks, and the middleware that makes them."""

import time
from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta
from typing import Any

from coldfork._wsgi.file_wrapper import FileWrapper

Environ = dict[str, Any]

_UNPREFIXED = "CONTENT_TYPE", "CONTENT_LENGTH"


class Request:
    def __init__(self, environ: Environ) -> None:
        self.method: str = environ["REQUEST_METHOD"]
        self.uri: str = environ["RAW_URI"]
        self.path, _, self.query = self.uri.partition("?")
        self.fragment = ""
        major, _, minor = environ["SERVER_PROTOCOL"].removeprefix("HTTP/").partition(".")
        self.version = int(major), int(minor or 0)
        self.scheme: str = environ["wsgi.url_scheme"]
        self.body = environ["wsgi.input"]
        port = environ.get("REMOTE_PORT")
        self.peer_addr = self.remote_addr = (environ["REMOTE_ADDR"], int(port)) if port else ""
        self.headers = _headers(environ)

    def apply_headers(self, environ: Environ) -> None:
        """`pre_request` may have changed them, as to add a request id."""
        if self.headers != (before := _headers(environ)):
            for name, _ in before:
                del environ[_key(name)]
            for name, value in self.headers:
                key = _key(name)
                environ[key] = f"{environ[key]},{value}" if key in environ else value


def _headers(environ: Environ) -> list[tuple[str, str]]:
    keys = (key for key in environ if key.startswith("HTTP_") or key in _UNPREFIXED)
    return [(key.removeprefix("HTTP_").replace("_", "-"), environ[key]) for key in keys]


def _key(header: str) -> str:
    key = header.upper().replace("-", "_")
    return key if key in _UNPREFIXED else f"HTTP_{key}"


class Response:
    def __init__(self, req: Request) -> None:
        self.req = req
        self.status = "500 Internal Server Error"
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


def observe(
    app: Callable[..., Iterable[bytes]],
    req: Request,
    environ: Environ,
    start_response: Callable[..., Callable[[bytes], object]],
    finished: Callable[[Response, timedelta], None],
) -> Iterable[bytes]:
    """Call `app`, and then `finished` once, when the response is over for whatever reason."""
    resp, began = Response(req), time.monotonic()

    def start(
        status: str, headers: list[tuple[str, str]], *error: Any, **named: Any
    ) -> Callable[[bytes], None]:
        write = start_response(status, headers, *error, **named)
        resp.status, resp.headers = status, headers

        def count_and_write(data: bytes) -> None:
            write(data)
            resp.count(len(data))

        return count_and_write

    def finish() -> None:
        finished(resp, timedelta(seconds=time.monotonic() - began))

    try:
        body = app(environ, start)
    except BaseException:
        resp = Response(req)
        finish()
        raise
    observed = _Body(body, resp, finish)
    if type(body) is not FileWrapper:
        return observed
    # The worker sends a file without Python only if it gets the wrapper itself.
    region = body._region()
    resp.count(resp.response_length or (region[2] if region else 0))
    body.close = observed.close  # type: ignore[method-assign]
    return body


class _Body:
    def __init__(self, body: Iterable[bytes], resp: Response, finish: Callable[[], None]) -> None:
        self._body = body
        self._resp = resp
        self._finish = finish
        self._close = getattr(body, "close", None)
        self._is_closed = False

    def __iter__(self) -> Iterator[bytes]:
        for block in self._body:
            self._resp.count(len(block))
            yield block

    def close(self) -> None:
        if self._is_closed:
            return
        self._is_closed = True
        try:
            if self._close:
                self._close()
        finally:
            self._finish()
