"""An app that shows what a gunicorn file has done to it."""

import json
import logging
import os
import time

IMPORTED_IN = os.getpid()
STARTED_BEFORE_IMPORT = "STARTED" in os.environ

log = logging.getLogger(__name__)
log.handlers = logging.getLogger("gunicorn.error").handlers
log.setLevel(logging.DEBUG)


def application(environ, start_response):
    path = environ["PATH_INFO"]
    if path == "/stuck":
        log.info("stuck")
        time.sleep(600)
    if path == "/fail":
        raise RuntimeError("on purpose")
    if path == "/log":
        log.debug("from the app")
    if path == "/file":
        start_response("200 OK", [])
        return environ["wsgi.file_wrapper"](open(__file__, "rb"))
    environ["site.user"] = "ann"
    start_response("200 OK", [("X-Answer", "42")])
    facts = {
        "pid": os.getpid(),
        "imported_in": IMPORTED_IN,
        "started_before_import": STARTED_BEFORE_IMPORT,
        "environ": {key: value for key, value in environ.items() if isinstance(value, str)},
        "variables": dict(os.environ),
    }
    return [json.dumps(facts).encode()]


def make():
    return application


async def asgi(scope, receive, send):
    if scope["type"] == "http":
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": b'"asgi"'})
