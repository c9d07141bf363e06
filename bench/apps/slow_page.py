"""A site with one slow page."""

import time
from collections.abc import Callable
from typing import Any


def app(environ: dict[str, Any], start_response: Callable[..., object]) -> list[bytes]:
    if environ["PATH_INFO"] == "/slow":
        time.sleep(float(environ["QUERY_STRING"] or 0.3))
    start_response("200 OK", [("Content-Length", "2")])
    return [b"ok"]
