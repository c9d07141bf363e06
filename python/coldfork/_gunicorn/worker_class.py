"""A project's own subclass of `UvicornWorker`, which most often only sets a few options."""

import inspect
from typing import Any

from coldfork._errors import LoadError

_KNOWN_PACKAGES = "gunicorn.", "uvicorn.workers.", "uvicorn_worker."
_HELP = (
    "help: give -k gthread or -k gevent for a WSGI app or -k asgi for an ASGI app, and do the rest in hooks"
)


def is_own(name: str) -> bool:
    """Whether the command line leaves it to Python to look at the class of this name."""
    is_green = any(it in name.lower() for it in ("eventlet", "meinheld"))
    return "." in name and not name.startswith(_KNOWN_PACKAGES) and not is_green


def options_of(worker_class: Any) -> dict[str, Any]:
    """The options that the class gives to uvicorn, which must be all that it does."""
    name = f"worker_class {getattr(worker_class, '__name__', worker_class)}"
    bases = getattr(worker_class, "__mro__", ())
    uvicorns = [at for at, base in enumerate(bases) if base.__name__ == "UvicornWorker"]
    if not uvicorns:
        raise LoadError(f"coldfork has no worker like {name}\n{_HELP}")
    own = (member for base in bases[: uvicorns[-1]] for member in vars(base).items())
    if methods := [it for it, value in own if inspect.isfunction(value) and not it.startswith("__annotate")]:
        raise LoadError(f"{name} has methods that coldfork would not call: {', '.join(methods)}\n{_HELP}")
    options = {key: it for key, it in getattr(worker_class, "CONFIG_KWARGS", {}).items() if it is not None}
    if headers := options.pop("headers", None):
        options["headers"] = [
            ":".join(map(str, it)) if isinstance(it, list | tuple) else it for it in headers
        ]
    return options
