"""Finding the app and its hooks by name."""

import ast
import contextlib
import functools
import importlib
import inspect
import os
import sys
from collections.abc import Callable, Iterator
from types import ModuleType

from coldfork._errors import LoadError


def enter(directory: str | None, pythonpath: list[str], variables: list[tuple[str, str]]) -> None:
    """Set up the process that the app is imported into."""
    if directory is not None:
        try:
            os.chdir(directory)
        except OSError as error:
            raise LoadError(f"cannot enter {directory}: {error.strerror}\nhelp: check --chdir") from None
    sys.path[:0] = [*map(os.path.abspath, pythonpath), os.getcwd()]
    os.environ.update(variables)
    # Otherwise what the app prints to a pipe shows up late, with other workers' lines cut into it.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(line_buffering=True)


def find(name: str, parameters: list[str]) -> Callable[..., object]:
    """The function that `name` names, which has to take an argument for each of `parameters`."""
    found = resolve(name)
    check_call(name, found, parameters)
    return found


@functools.cache
def resolve(name: str) -> Callable[..., object]:
    """The callable that `module`, `module:attribute.path` or `module:factory(literals)` names."""
    module_name, _, expression = name.partition(":")
    path, call = _parse(expression or "application")
    found: object = _import(module_name)
    for attribute in path:
        found = _attribute(found, attribute, module_name)
    if call and callable(found):
        found = found(*call[0], **call[1])
    if not callable(found):
        raise LoadError(f"{name} gives an object of type {type(found).__name__}, which cannot be called")
    return found


def check_call(name: str, found: Callable[..., object], parameters: list[str]) -> None:
    """Refuse now what would fail at every call, so that a reload to it changes nothing."""
    try:
        signature = inspect.signature(found, follow_wrapped=False)
        is_async = any(map(inspect.iscoroutinefunction, [found, type(found).__call__]))
    except Exception:
        return  # Extensions and proxies need not say.
    if is_async and "scope" not in parameters:
        raise LoadError(
            f"{name} is async, and would be called as a plain function\n"
            f"help: {'leave out --interface' if 'environ' in parameters else 'define it without async'}"
        )
    try:
        signature.bind(*parameters)
    except TypeError:
        match parameters, len(signature.parameters):
            case (["environ", *_], _) | (["scope", *_], 0):
                advice = f"if it makes the app, write '{name}()'"
            case ["scope", *_], 1:
                advice = "for an ASGI 2 app, give --interface asgi2"
            case ["scope", *_], _:
                advice = "a WSGI app is a plain function, and needs no --interface"
            case _:
                advice = "change its parameters"
        raise LoadError(
            f"{name} takes ({', '.join(signature.parameters)}), "
            f"and would be called with ({', '.join(parameters)})\nhelp: {advice}"
        ) from None


@contextlib.contextmanager
def refusing_green_threads(interface: str) -> Iterator[None]:
    """An app thread waits for requests outside Python, where no greenlet could run."""
    try:
        yield
    finally:
        gevent, eventlet = sys.modules.get("gevent.monkey"), sys.modules.get("eventlet.patcher")
        if eventlet and eventlet.is_monkey_patched("thread"):
            raise LoadError(
                "the app has let eventlet patch threading, and coldfork needs real threads or gevent's\n"
                "help: take out the monkey patching, and use --threads or -k gevent"
            )
        if interface != "gevent" and gevent and gevent.is_module_patched("threading"):
            raise LoadError(
                "the app has let gevent patch threading, and this worker needs real threads\n"
                "help: give -k gevent, or take out the monkey patching"
            )


def _parse(expression: str) -> tuple[list[str], tuple[list[object], dict[str, object]] | None]:
    try:
        node = ast.parse(expression.strip(), mode="eval").body
        call = None
        if isinstance(node, ast.Call):
            keywords = {key.arg: ast.literal_eval(key.value) for key in node.keywords if key.arg}
            if len(keywords) < len(node.keywords):
                raise ValueError
            call = [ast.literal_eval(argument) for argument in node.args], keywords
            node = node.func
        path = ast.unparse(node).split(".")
        if not all(part.isidentifier() for part in path):
            raise ValueError
    except (SyntaxError, TypeError, ValueError):
        raise LoadError(
            f"cannot understand {expression!r}\n"
            "help: write module:app, or module:factory() with only literals as arguments"
        ) from None
    return path, call


def _import(name: str) -> ModuleType:
    dotted = name.removesuffix(".py").removeprefix("./").replace("/", ".")
    if dotted != name and os.path.isfile(name):
        raise LoadError(f"{name} is a file's name\nhelp: name the module instead: {dotted}")
    if not name or name.startswith("."):
        raise LoadError(f"{name!r} is not the name of a module\nhelp: write module:app")
    return import_module(name, "give its directory with --chdir or --pythonpath")


def import_module(name: str, advice: str) -> ModuleType:
    """If that module itself is missing, and not one that it imports, the error gives `advice`."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise LoadError(
            f"no module named {error.name!r} in {os.getcwd()} or in the packages of {sys.executable}\n"
            f"help: {advice}"
        ) from None


def _attribute(owner: object, name: str, module: str) -> object:
    try:
        return getattr(owner, name)
    except AttributeError:
        from difflib import get_close_matches

        others = [other for other in dir(owner) if callable(getattr(owner, other, None))]
        usual = [other for other in ("app", "application") if other in others]
        near = get_close_matches(name, others, 1) or usual
        hint = f"\nhelp: did you mean {near[0]!r}?" if near else ""
        raise LoadError(f"{module} has no attribute {name!r}{hint}") from None
