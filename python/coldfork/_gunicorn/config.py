"""Running a gunicorn file, and the `cfg` that its hooks are given."""

import contextlib
import importlib
import inspect
import json
import logging
import os
import sys
from collections.abc import Callable, Iterator
from types import ModuleType, SimpleNamespace
from typing import Any

from coldfork import _native
from coldfork._errors import LoadError
from coldfork._gunicorn import staleness, worker_class
from coldfork._host.load import import_module
from coldfork._uvicorn import options as uvicorn

_LARGEST_FILE = 1 << 20

# What the file and gunicorn's flags have said in this process.
said: dict[str, Any] = {}
# Whether the server's settings are written for gunicorn.
is_in_use = False


def read(
    location: str | None, flags: list[tuple[str, list[str]]], own_names: list[str]
) -> list[tuple[str, list[str]]]:
    """Run the file at `location`, if any, and return its settings, gunicorn's and ours, as text."""
    global is_in_use
    is_in_use = True
    staleness.of_start()
    namespace = vars(_run(location)) if location else {}
    defaults = _defaults()
    in_file = {name: namespace[name] for name in defaults if namespace.get(name) is not None}
    said.clear()
    said.update(in_file)
    said.update({name: ",".join(values) for name, values in flags})
    said.update({name: _like(defaults[name], name, value) for name, value in said.items()})
    with as_the_app(said.get("chdir", "."), _as_text(said.get("pythonpath", []))):
        if worker_class.is_own(name := _as_text(said.get("worker_class", ""))[0]):
            given = said["worker_class"]
            options = worker_class.options_of(find_dotted(name) if isinstance(given, str) else given)
            in_file.update({f"uvicorn.{option}": value for option, value in options.items()})
    for name, _, parameters in _native.gunicorn_settings():
        if parameters and name in said:
            said[name] = _hook(name, parameters.split(", "), said[name])
    in_file.update({name: namespace[name] for name in own_names if _is_plain(namespace.get(name))})
    return [(name, _as_text(value)) for name, value in in_file.items()]


def _defaults() -> dict[str, Any]:
    return {name: json.loads(default) for name, default, _ in _native.gunicorn_settings()}


def _like(default: object, name: str, value: Any) -> Any:
    """A flag's value is text, and a file's may be. Hooks expect it to be of its default's type."""
    match default, value:
        case bool(), str():
            return value.strip().lower() == "true"
        case int(), str():
            # The command line says what is wrong with it.
            with contextlib.suppress(ValueError):
                return int(value, 8 if value.isdecimal() and value.startswith("0") else 0)
        case dict(), _ if not isinstance(value, dict):
            raise LoadError(f"{name} is of type {type(value).__name__}\nhelp: give it a dict")
    return value


@contextlib.contextmanager
def as_the_app(directory: str, pythonpath: list[str]) -> Iterator[None]:
    """Files and modules are found as they will be at the load, which is yet to set that up."""
    before = os.getcwd()
    # The load will say what is wrong with it.
    with contextlib.suppress(OSError):
        os.chdir(directory)
    folders = [*(os.path.abspath(it) for paths in pythonpath for it in paths.split(",")), os.getcwd()]
    sys.path[:0] = folders
    try:
        yield
    finally:
        os.chdir(before)
        for folder in folders:
            with contextlib.suppress(ValueError):
                sys.path.remove(folder)


def _run(location: str) -> ModuleType:
    directory = os.getcwd()
    if directory not in sys.path:
        sys.path.insert(0, directory)
    try:
        if location.startswith("python:"):
            advice = "add its directory to PYTHONPATH, or give -c the file's path"
            return import_module(location.removeprefix("python:"), advice)
        return _run_file(location.removeprefix("file:"))
    finally:
        # gunicorn goes back too: only `chdir` moves the app.
        os.chdir(directory)


def _run_file(path: str) -> ModuleType:
    try:
        with open(path, "rb") as file:
            source = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise LoadError(f"{error.strerror}\nhelp: a relative path starts from {os.getcwd()}") from None
    if len(source) > _LARGEST_FILE:
        raise LoadError("it is larger than 1 MiB\nhelp: is it the right file?")
    if b"\0" in source:
        raise LoadError("it is not text that Python can run\nhelp: save it as UTF-8")
    # Under gunicorn's name for it. It is compiled anew, as a cached copy would miss an edit that
    # was made in the same second.
    module = sys.modules["__config__"] = ModuleType("__config__")
    module.__file__ = os.path.abspath(path)
    exec(compile(source, module.__file__, "exec", dont_inherit=True), vars(module))
    return module


def find_dotted(name: str) -> Any:
    """What gunicorn's `package.module.attribute` names."""
    module, _, attribute = name.rpartition(".")
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise LoadError(f"cannot find {name}: {error}\nhelp: write it as package.module.name") from None


def _hook(name: str, parameters: list[str], function: Any) -> Callable[..., object]:
    """`function`, once it is known to take the hook's arguments."""
    function = find_dotted(function) if isinstance(function, str) else function
    # Older versions of gunicorn gave `post_request` less.
    for count in (4, 3, 2) if name == "post_request" else (len(parameters),):
        try:
            inspect.signature(function).bind(*parameters[:count])
        except TypeError:
            continue
        except ValueError:
            pass  # A built-in function need not say.
        return function if count == len(parameters) else lambda *given, kept=count: function(*given[:kept])
    raise LoadError(f"{name} cannot be called as a hook\nhelp: write def {name}({', '.join(parameters)})")


def _is_plain(value: Any) -> bool:
    """Whether a flag could have it. A function or a module that has a setting's name is no setting."""
    if isinstance(value, list | tuple | set):
        return all(map(_is_plain, value))
    return isinstance(value, str | int | float | os.PathLike)


def _as_text(value: Any) -> list[str]:
    if isinstance(value, list | tuple | set):
        return [text for item in value for text in _as_text(item)]
    if isinstance(value, bool):
        return [str(value).lower()]
    if isinstance(value, int) or isinstance(value, float) and value.is_integer():
        return [str(int(value))]
    if isinstance(value, bytes | os.PathLike):
        return [os.fsdecode(value)]
    if isinstance(value, type):
        return [f"{value.__module__}.{value.__qualname__}"]
    return [str(value).strip()]


class Config:
    """Each setting as an attribute, with the value that the server runs on."""

    def __init__(self, in_effect: dict[str, Any]) -> None:
        defaults = _defaults()
        values = {**defaults, **said, **in_effect}
        values["logconfig"] = uvicorn.said.get("log_config", values["logconfig"])
        if isinstance(values["statsd_host"], str) and values["statsd_host"]:
            values["statsd_host"] = split_address(values["statsd_host"], 8125)
        vars(self).update(values)
        self._names = [*defaults]
        self.address = [split_address(address, 8000) for address in values["bind"]]
        self.env = dict(variable.split("=", 1) for variable in values["raw_env"])
        self.is_ssl = bool(values["certfile"])
        self.worker_class_str = name = _as_text(values["worker_class"])[0]
        self.has_uvicorn_worker = name.startswith("uvicorn") or worker_class.is_own(name)
        self.is_uvicorn = self.has_uvicorn_worker or not is_in_use and uvicorn.asks_for_its_lines()
        self.note_user()

    def note_user(self) -> None:
        self.user = self.uid = os.geteuid()
        self.group = self.gid = os.getegid()

    @staticmethod
    def said(name: str) -> bool:
        """Whether the file or a flag of gunicorn's has set it."""
        return name in said

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"gunicorn has no setting {name!r}")

    def __str__(self) -> str:
        return "\n".join(f"{name} = {getattr(self, name)}" for name in sorted(self._names))

    @property
    def settings(self) -> dict[str, SimpleNamespace]:
        def setting(name: str) -> SimpleNamespace:
            return SimpleNamespace(name=name, value=getattr(self, name), get=lambda: getattr(self, name))

        return {name: setting(name) for name in self._names}

    def set(self, name: str, value: Any) -> None:
        """Other hooks will see it, but the server has read its settings by now."""
        if getattr(self, name) != value:
            setattr(self, name, value)
            warn(f"a hook set cfg.{name}, which has no effect on the server", "set it at the top of the file")


def split_address(address: str, default_port: int) -> str | tuple[str, int]:
    """A unix socket's path, or a host and a port."""
    if address.startswith(("unix:", "fd:")):
        return address.partition(":")[2].removeprefix("//")
    host, _, port = address.rpartition(":")
    return (host.strip("[]"), int(port)) if port.isdigit() else (address.strip("[]"), default_port)


def warn(message: str, help: str) -> None:
    _native.log_as_app(logging.WARNING, message, help)
