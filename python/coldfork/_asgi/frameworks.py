"""What a scope must not promise, because the app would then answer worse than under uvicorn."""

import sys

from coldfork._freeze.search import instances

_PASS_FILES_ON = {
    "starlette.middleware.authentication",
    "starlette.middleware.cors",
    "starlette.middleware.httpsredirect",
    "starlette.middleware.sessions",
    "starlette.middleware.trustedhost",
}
"""The modules whose middleware never looks at a response's body."""


def expects_send_errors() -> bool:
    """Whether the app may be told that `send` raises once the client has gone, as from version 2.4.

    Starlette would stop listening for `http.disconnect`, so an idle event stream would outlive its client.
    """
    return "starlette" not in sys.modules


def can_send_paths(app: object) -> bool:
    """Whether the app may be offered `http.response.pathsend`.

    Starlette takes the offer whatever lies between it and the server. Middleware that compresses or
    reads bodies then misses the file, and much of it drops the response altogether.
    """
    starlette = sys.modules.get("starlette.middleware")
    if starlette is None:
        return True
    # Mounted apps and routes have middleware too, and a closure can hide any of them.
    layers = [it.cls for it in instances(starlette.Middleware)]
    if hasattr(app, "app") and not hasattr(app, "routes"):
        layers.append(type(app))
    return all(getattr(layer, "__module__", None) in _PASS_FILES_ON for layer in layers)
