"""The options of uvicorn's that take Python to honour."""

import importlib
import logging
import os

from coldfork import _native
from coldfork._errors import LoadError

_TRACE = 5

# What uvicorn's flags and variables have said in this process.
said: dict[str, str] = {}
# Whether the server's settings are written for uvicorn.
is_in_use = False


def read(options: list[tuple[str, list[str]]]) -> None:
    global is_in_use
    is_in_use = True
    said.update((name, value) for name, values in options for value in values)
    if "env_file" in said:
        _load_environment(said["env_file"])


def _load_environment(path: str) -> None:
    """The file's syntax is whatever python-dotenv reads, so only that gives the same values."""
    if not os.path.exists(path) or os.path.isdir(path):
        raise LoadError(f"--env-file {path} is no file\nhelp: a relative path starts from {os.getcwd()}")
    try:
        dotenv = importlib.import_module("dotenv")
    except ImportError:
        raise LoadError("--env-file needs python-dotenv\nhelp: pip install python-dotenv") from None
    try:
        dotenv.load_dotenv(path)
    except (OSError, ValueError) as error:
        raise LoadError(f"cannot read --env-file {path}: {error}\nhelp: give a text file in UTF-8") from None


def asks_for_its_lines() -> bool:
    """Whether requests are to be logged through `uvicorn.access`."""
    return said.get("access_log", str("log_config" in said).lower()) == "true"


def imports_on_loop(options: _native.Options) -> bool:
    """Whether uvicorn would import the app on a running event loop, as each of several workers does."""
    return is_in_use and options.workers > 1 and options.interface != "wsgi"


def adjust_loggers() -> None:
    """What uvicorn does to them once `logging` has been configured."""
    if name := said.get("log_level", "").upper():
        for logger in "uvicorn.error", "uvicorn.access", "uvicorn.asgi":
            logging.getLogger(logger).setLevel(_TRACE if name == "TRACE" else name)
    if said.get("access_log") == "false":
        access = logging.getLogger("uvicorn.access")
        access.handlers, access.propagate = [], False
