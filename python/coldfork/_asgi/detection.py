"""Telling an ASGI app from a WSGI app."""

import functools
import inspect
from collections.abc import Callable


def is_asgi(app: Callable[..., object]) -> bool:
    """Whether `app` looks like `await app(scope, receive, send)`. Where nothing tells, it does not."""
    while isinstance(app, functools.partial) and not app.args:
        app = app.func
    if inspect.isclass(app):
        return hasattr(app, "__await__") or _first_parameter(app) == "scope"
    # `__call__` is looked up on the object, because some middleware chooses it for each instance.
    if any(map(inspect.iscoroutinefunction, [app, app.__call__])):  # type: ignore[operator]
        return True
    # A plain function may return the awaitable of the app that it wraps.
    return _takes(app, 3) and not _takes(app, 2) or _first_parameter(app) == "scope"


def _takes(app: Callable[..., object], count: int) -> bool:
    try:
        inspect.signature(app).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def _first_parameter(app: Callable[..., object]) -> str | None:
    try:
        return next(iter(inspect.signature(app).parameters), None)
    except (TypeError, ValueError):
        return None
