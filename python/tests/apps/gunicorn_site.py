"""An app that shows what a gunicorn file has done to it."""

import ctypes
import json
import logging
import os
import time

# Not by `getpid`, which would end the sharing here.
IMPORTED_IN = int(os.readlink("/proc/self"))
STARTED_BEFORE_IMPORT = "STARTED" in os.environ

log = logging.getLogger(__name__)
log.handlers = logging.getLogger("gunicorn.error").handlers
log.setLevel(logging.DEBUG)


def application(environ, start_response):
    path = environ["PATH_INFO"]
    if path == "/stuck":
        log.info("stuck")
        try:
            time.sleep(600)
        except TimeoutError:
            start_response("504 Gateway Timeout", [])
            return []
    if path == "/slow":
        time.sleep(2.5)
    if path == "/hold-gil":
        ctypes.PyDLL(None).sleep(600)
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
        headers = {name.decode(): value.decode() for name, value in scope["headers"]}
        facts = {"root_path": scope["root_path"], "headers": headers}
        await send({"type": "http.response.start", "status": 200, "headers": [(b"x-answer", b"42")]})
        await send({"type": "http.response.body", "body": json.dumps(facts).encode()})
