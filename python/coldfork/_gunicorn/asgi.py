"""The middleware that shows an ASGI app's requests to hooks, loggers and statsd."""

import http
import logging
from collections.abc import Callable
from datetime import timedelta
from typing import Any
from urllib.parse import quote

from coldfork._gunicorn import logs, rotation
from coldfork._gunicorn.arbiter import Server
from coldfork._gunicorn.requests import Environ, Exchange, Observer, Request, Response, key_of
from coldfork._uvicorn import options as uvicorn

Scope = dict[str, Any]

_REASONS = {status.value: status.phrase for status in http.HTTPStatus}


def wrap(app: Any, server: Server) -> Any:
    """An app that has no use for any of it is called with nothing in between."""
    cfg, log = server.cfg, server.log
    write_line: Callable[..., object] | None
    wants_uvicorns_lines = logs.needs_python(log) or bool(cfg.accesslog) and not cfg.has_access_layout
    wants_uvicorns_lines |= "log_config" in uvicorn.said
    if logs.is_customised(logging.getLogger("uvicorn.access")) or cfg.is_uvicorn and wants_uvicorns_lines:
        write_line = _log_as_uvicorn
    else:
        write_line = log.access if logs.needs_python(log) else None
    # uvicorn's worker calls neither `pre_request` nor `post_request`.
    observer = Observer(server, write_line, has_hooks=not cfg.is_uvicorn)
    if not (observer.is_needed or rotation.is_needed() or cfg.said("post_worker_init")):
        return app

    async def serve(scope: Scope, receive: Any, send: Any) -> None:
        worker = server.this_worker
        if worker is None or scope["type"] != "http":
            await (worker.wsgi if worker else app)(scope, receive, send)
            return
        worker.nr += 1
        rotation.follow()
        if not observer.is_needed:
            await worker.wsgi(scope, receive, send)
            return
        exchange = Exchange(observer, worker, _environ(scope))

        async def note_and_send(message: Scope) -> None:
            await send(_note(exchange.resp, message))

        try:
            if exchange.begin():
                scope["headers"] = [(_bytes(name.lower()), _bytes(it)) for name, it in exchange.req.headers]
            await worker.wsgi(scope, receive, note_and_send)
        finally:
            exchange.finish()

    return serve


def _environ(scope: Scope) -> Environ:
    """As much of a WSGI request as hooks and access logs read."""
    query = scope["query_string"].decode("latin-1")
    host, port = scope.get("client") or ("", None)
    environ = {
        "REQUEST_METHOD": scope["method"],
        "RAW_URI": scope["raw_path"].decode("latin-1") + (query and f"?{query}"),
        "PATH_INFO": scope["path"],
        "QUERY_STRING": query,
        "SERVER_PROTOCOL": f"HTTP/{scope['http_version']}",
        "REMOTE_ADDR": host,
        "REMOTE_PORT": "" if port is None else str(port),
        "wsgi.url_scheme": scope["scheme"],
    }
    for name, value in map(_texts, scope["headers"]):
        if "_" not in name:
            key = key_of(name)
            environ[key] = f"{environ[key]},{value}" if key in environ else value
    return environ


def _note(resp: Response, message: Scope) -> Scope:
    if message.get("type") == "http.response.start":
        # Any iterable will do for the headers, so it may not be read twice.
        message = {**message, "headers": list(message.get("headers", ()))}
        resp.status = f"{message['status']:d} {_REASONS.get(message['status'], '')}"
        resp.headers = list(map(_texts, message["headers"]))
    elif message.get("type") == "http.response.pathsend":
        resp.count(resp.response_length or 0)
    else:
        resp.count(len(message.get("body") or b""))
    return message


def _texts(header: Any) -> tuple[str, str]:
    name, value = (it if isinstance(it, str) else bytes(it).decode("latin-1") for it in header)
    return name, value


def _bytes(text: str) -> bytes:
    return text.encode("latin-1")


def _log_as_uvicorn(resp: Response, req: Request, environ: Environ, _: timedelta) -> None:
    """Filters and formatters of uvicorn's users take these five arguments apart."""
    client = "{}:{}".format(*req.peer_addr) if req.peer_addr else ""
    target = quote(environ["PATH_INFO"]) + (req.query and f"?{req.query}")
    version = environ["SERVER_PROTOCOL"].removeprefix("HTTP/")
    logger = logging.getLogger("uvicorn.access")
    logger.info('%s - "%s %s HTTP/%s" %d', client, req.method, target, version, resp.status_code)
