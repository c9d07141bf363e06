"""A project's own subclass of `UvicornWorker`, which most often only sets a few options."""

import inspect
from typing import Any

from coldfork._host.load import LoadError

# uvicorn's options, and gunicorn's settings for the same.
_SETTINGS = {
    "backlog": "backlog",
    "forwarded_allow_ips": "forwarded_allow_ips",
    "lifespan": "asgi_lifespan",
    "limit_max_requests": "max_requests",
    "log_level": "loglevel",
    "loop": "asgi_loop",
    "root_path": "root_path",
    "timeout_graceful_shutdown": "graceful_timeout",
    "timeout_keep_alive": "keepalive",
    "ws_max_size": "websocket_max_message_size",
}
# These choose an implementation, or tune what no app sees.
_HARMLESS = {
    *("access_log", "date_header", "http", "interface", "proxy_headers", "server_header", "use_colors"),
    *("timeout_notify", "ws", "ws_max_queue", "ws_ping_interval", "ws_ping_timeout"),
}
_KNOWN_PACKAGES = "gunicorn.", "uvicorn.workers.", "uvicorn_worker."
_HELP = "help: give -k gthread for a WSGI app or -k asgi for an ASGI app, and do the rest in hooks"


def is_own(name: str) -> bool:
    """Whether the command line leaves it to Python to look at the class of this name."""
    is_green = any(it in name.lower() for it in ("gevent", "eventlet", "meinheld"))
    return "." in name and not name.startswith(_KNOWN_PACKAGES) and not is_green


def settings_of(worker_class: Any) -> dict[str, Any]:
    """gunicorn's settings that do what the class does."""
    name = f"worker_class {getattr(worker_class, '__name__', worker_class)}"
    bases = getattr(worker_class, "__mro__", ())
    uvicorns = [at for at, base in enumerate(bases) if base.__name__ == "UvicornWorker"]
    if not uvicorns:
        raise LoadError(f"coldfork has no worker like {name}\n{_HELP}")
    own = (member for base in bases[: uvicorns[-1]] for member in vars(base).items())
    if methods := [it for it, value in own if inspect.isfunction(value) and not it.startswith("__annotate")]:
        raise LoadError(f"{name} has methods that coldfork would not call: {', '.join(methods)}\n{_HELP}")
    options = {key: it for key, it in getattr(worker_class, "CONFIG_KWARGS", {}).items() if it is not None}
    if others := sorted(key for key in options.keys() - _SETTINGS.keys() - _HARMLESS if options[key]):
        raise LoadError(f"{name} sets {', '.join(others)}, which coldfork does not have\n{_HELP}")
    if not options.get("proxy_headers", True):
        options["forwarded_allow_ips"] = ""
    return {_SETTINGS[key]: value for key, value in options.items() if key in _SETTINGS}
