"""The middleware that shows a WSGI app's requests to hooks, loggers and statsd."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from coldfork._gunicorn import logs, rotation
from coldfork._gunicorn.arbiter import Server, Worker
from coldfork._gunicorn.config import Config
from coldfork._gunicorn.requests import Environ, Exchange, Observer
from coldfork._wsgi.file_wrapper import FileWrapper

# They may read `worker.nr`, or put a middleware in `worker.wsgi`.
_WORKER_HOOKS = "post_fork", "post_worker_init", "worker_int", "worker_abort", "worker_exit"


def wrap(app: Any, server: Server, is_proxy: Callable[[str], bool]) -> Any:
    """An app that has no use for any of it is called with nothing in between."""
    cfg = server.cfg
    observer = Observer(server, server.log.access if logs.needs_python(server.log) else None)
    has_own_schemes = cfg.said("secure_scheme_headers")
    if not (
        observer.is_needed or has_own_schemes or rotation.is_needed() or any(map(cfg.said, _WORKER_HOOKS))
    ):
        return app

    def serve(environ: Environ, start_response: Any) -> Any:
        worker = server.this_worker
        if worker is None:
            return app(environ, start_response)  # A warm-up.
        if has_own_schemes:
            environ["wsgi.url_scheme"] = _scheme(cfg, environ, is_proxy)
        worker.nr += 1
        rotation.follow()
        if observer.is_needed:
            return _observe(worker, Exchange(observer, worker, environ), start_response)
        return worker.wsgi(environ, start_response)

    return serve


def _scheme(cfg: Config, environ: Environ, is_proxy: Callable[[str], bool]) -> str:
    verdicts = {
        environ[key] == secure
        for name, secure in cfg.secure_scheme_headers.items()
        if (key := f"HTTP_{name.replace('-', '_')}") in environ
    }
    if verdicts and is_proxy(environ["REMOTE_ADDR"]):
        return "https" if verdicts == {True} else "http"
    return "https" if cfg.is_ssl else "http"


def _observe(worker: Worker, exchange: Exchange, start_response: Any) -> Iterable[bytes]:
    """Call the app, and finish `exchange` once, when the response is over for whatever reason."""
    resp = exchange.resp

    def start(status: str, headers: list[tuple[str, str]], *error: Any, **named: Any) -> Any:
        write = start_response(status, headers, *error, **named)
        resp.status, resp.headers = status, headers

        def count_and_write(data: bytes) -> None:
            write(data)
            resp.count(len(data))

        return count_and_write

    try:
        exchange.begin()
        body = worker.wsgi(exchange.environ, start)
    except BaseException:
        resp.fail()
        exchange.finish()
        raise
    observed = _Body(body, exchange)
    if type(body) is not FileWrapper:
        return observed
    # The worker sends a file without Python only if it gets the wrapper itself.
    region = body._region()
    resp.count(resp.response_length or (region[2] if region else 0))
    body.close = observed.close  # type: ignore[method-assign]
    return body


class _Body:
    def __init__(self, body: Iterable[bytes], exchange: Exchange) -> None:
        self._body = body
        self._exchange = exchange
        self._close = getattr(body, "close", None)
        self._is_closed = False

    def __iter__(self) -> Iterator[bytes]:
        resp = self._exchange.resp
        try:
            for block in self._body:
                resp.count(len(block))
                yield block
        except Exception:
            resp.fail()
            raise

    def close(self) -> None:
        if self._is_closed:
            return
        self._is_closed = True
        try:
            if self._close:
                self._close()
        finally:
            self._exchange.finish()
