"""The main thread's context variables and thread-locals, where a request leaves its user or its tenant.

A fork copies that thread. So before a promotion it is put back as the load left it. The exception is
what a module set as it was imported in the worker, since no new worker will import it again.
"""

import contextlib
import contextvars
import dis
import itertools
import sys
import threading
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from coldfork import _freeze

_loaded_modules: set[str] = set()
# By id, each thread-local of the load, and its attributes then.
_loaded_locals: dict[int, tuple[threading.local, dict[str, Any]]] = {}
_request_context: contextvars.Context | None = None


def note_load() -> None:
    _loaded_modules.update(sys.modules)
    _loaded_locals.update((id(it), (it, dict(_attributes(it)))) for it in _freeze.instances(threading.local))


def request_context() -> contextvars.Context:
    """For requests that are to see the load's variables, and to leave them as they are."""
    global _request_context
    _request_context = contextvars.copy_context()
    return _request_context


def restore() -> None:
    global _request_context
    set_at_import = set(_set_by_late_imports())
    context, _request_context = _request_context, None
    for variable, value in (context or {}).items():
        # `decimal.getcontext().prec = 50` sets a variable that no module names.
        if (id(variable), "set") in set_at_import or variable.name in ("current_context", "decimal_context"):
            variable.set(value)

    everyone = _freeze.instances(threading.local)
    new = _as_on_a_new_thread([it for it in everyone if id(it) not in _loaded_locals])
    for local, before in (*_loaded_locals.values(), *new):
        now = _attributes(local)
        kept = {name: value for name, value in now.items() if (id(local), name) in set_at_import}
        now.clear()
        now.update(before | kept)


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


def _set_by_late_imports() -> Iterator[tuple[int, str]]:
    """The id and the attribute of each `state.attribute` that such a module has outside its functions."""
    for name, module in list(sys.modules.items()):
        if name in _loaded_modules or type(module) is not ModuleType:
            continue
        kinds = threading.local, contextvars.ContextVar
        states = {key: it for key, it in vars(module).items() if issubclass(type(it), kinds)}
        # Not every loader can give a module's code.
        with contextlib.suppress(Exception):
            code = states and module.__loader__.get_code(name)  # type: ignore[union-attr]
            steps = (it for it in dis.get_instructions(code) if it.opname != "EXTENDED_ARG") if code else ()
            for first, second in itertools.pairwise(steps):
                if first.opname in ("LOAD_NAME", "LOAD_GLOBAL") and first.argval in states:
                    yield id(states[first.argval]), str(second.argval)
