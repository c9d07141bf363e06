"""The main thread's settings, which a request may leave as it has changed them: its user, or its tenant.

A fork copies that thread. So before a promotion they are put back as the imports left them. That includes
the imports that requests have made, since no new worker will make them again.
"""

import contextlib
import contextvars
import functools
import importlib
import os
import sys
import threading
from collections.abc import Callable, Iterable
from typing import Any

from coldfork._fork.patches import Patch
from coldfork._freeze import search

_DECIMAL_FIELDS = "prec", "rounding", "Emin", "Emax", "capitals", "clamp", "traps"
_PLAIN = str, bytes, int, float, bool, tuple

# What the imports have set. Those of the thread-locals are by id, each with its attributes.
_locals: dict[int, tuple[threading.local, dict[str, Any]]] = {}
_of_load: set[int] = set()
_variables: dict[Any, Any] = {}
_settings: dict[str, Any] = {}
_request_context: contextvars.Context | None = None


def note_load() -> None:
    _note_locals(search.instances(threading.local))
    _of_load.update(_locals)
    _settings.update(_read_settings())
    machinery: Any = importlib._bootstrap
    Patch.LATE_IMPORTS.replace(machinery, "_load_unlocked", _noting(machinery._load_unlocked))


def request_context() -> contextvars.Context:
    """For requests that are to see the load's variables, and to leave them as they are."""
    global _request_context
    _request_context = contextvars.copy_context()
    return _request_context


def restore(*, thread_locals: bool) -> None:
    """On an event loop, requests share the thread, so its `thread_locals` are no one request's."""
    global _request_context
    _request_context = None
    for variable, value in _variables.items():
        variable.set(value)
    for name, value in _changes(_read_settings(), _settings).items():
        if name == "folder":
            os.chdir(value)
        else:
            setattr(sys.modules["decimal"].getcontext(), name, value)
    if thread_locals:
        late = [it for it in search.instances(threading.local) if id(it) not in _of_load]
        for local, fresh in _as_on_a_new_thread(late):
            # A request may have changed in place what a subclass's `__init__` has made.
            noted = _locals.get(id(local), (local, {}))[1]
            kept = {name: it for name, it in noted.items() if name not in fresh or type(it) in _PLAIN}
            _locals[id(local)] = local, fresh | kept
        for local, before in _locals.values():
            _attributes(local).clear()
            _attributes(local).update(before)


def _noting(load: Callable[[Any], Any]) -> Callable[[Any], Any]:
    @functools.wraps(load)
    def load_and_note(spec: Any) -> Any:
        is_main = threading.current_thread() is threading.main_thread()
        variables, settings = dict(contextvars.copy_context()), _read_settings()
        attributes = {key: dict(_attributes(it)) for key, (it, _) in _locals.items()} if is_main else {}
        module = load(spec)
        changed = _changes(settings, _read_settings())
        # A task's context, or another thread's, would not have lasted either.
        if is_main and _request_context:
            _variables.update(_changes(variables, dict(contextvars.copy_context())))
            _settings.update(changed)
        elif "folder" in changed:
            _settings["folder"] = changed["folder"]
        for key, before in attributes.items():
            _locals[key][1].update(_changes(before, _attributes(_locals[key][0])))
        own = search.namespace(module).values() if is_main else ()
        _note_locals([it for it in [*own] if issubclass(type(it), threading.local)])
        return module

    return load_and_note


def _changes(before: dict[Any, Any], after: dict[Any, Any]) -> dict[Any, Any]:
    """No code of the app's is run in order to compare."""

    def is_same(old: object, new: object) -> bool:
        return old is new or type(old) is type(new) and type(old) in (int, str, _Traps) and old == new

    return {key: it for key, it in after.items() if key not in before or not is_same(before[key], it)}


class _Traps(dict[type, bool]):
    pass


def _read_settings() -> dict[str, Any]:
    """Those that are changed in place."""
    settings: dict[str, Any] = {}
    with contextlib.suppress(FileNotFoundError):
        settings["folder"] = os.getcwd()
    if current := getattr(sys.modules.get("decimal"), "getcontext", None):
        settings.update((name, getattr(current(), name)) for name in _DECIMAL_FIELDS)
        settings["traps"] = _Traps(settings["traps"])
    return settings


def _note_locals(thread_locals: Iterable[threading.local]) -> None:
    _locals.update({id(it): (it, dict(_attributes(it))) for it in thread_locals if id(it) not in _locals})


def _attributes(local: threading.local) -> dict[str, Any]:
    """This thread's. A subclass's own `__getattribute__` is passed over."""
    attributes: dict[str, Any] = threading.local.__getattribute__(local, "__dict__")
    return attributes


def _as_on_a_new_thread(thread_locals: list[Any]) -> list[tuple[threading.local, dict[str, Any]]]:
    """Only a thread's first use calls a subclass's `__init__`."""
    found: list[tuple[threading.local, dict[str, Any]]] = []

    def look() -> None:
        for local in thread_locals:
            with contextlib.suppress(Exception):
                found.append((local, dict(_attributes(local))))

    thread = threading.Thread(target=look)
    thread.start()
    thread.join()
    return found
