"""Pages that wait for 10 ms, as for a database, and do little else."""

import time
from collections.abc import Callable
from typing import Any

from flask import Flask

WAIT_SECONDS = 0.01

on_flask = Flask(__name__)


@on_flask.get("/")  # type: ignore[untyped-decorator, unused-ignore]
def page() -> dict[str, str]:
    time.sleep(WAIT_SECONDS)
    return {"status": "ok"}


def plain(environ: dict[str, Any], start_response: Callable[..., object]) -> list[bytes]:
    time.sleep(WAIT_SECONDS)
    start_response("200 OK", [("Content-Length", "2")])
    return [b"ok"]
