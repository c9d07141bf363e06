"""A Django middleware that waits for a slow backend, for as many seconds as the client says."""

import time
from collections.abc import Callable
from typing import Any


def middleware(inner: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def call(request: Any) -> Any:
        if seconds := request.headers.get("Backend-Seconds"):
            time.sleep(float(seconds))
        return inner(request)

    return call
