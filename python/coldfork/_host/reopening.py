"""Checking that a new worker has opened again what the promoted one closed in its exit hooks.

A hook that closes a client made at import is right for a process that then exits. After a refork,
every request that used the client would fail.
"""

import contextlib
import gc
import sys
from dataclasses import dataclass
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

from coldfork._errors import LoadError
from coldfork._fork.search import app_globals
from coldfork._freeze.search import namespace

_FLAGS = "closed", "is_closed", "_closed", "_shutdown"
_NEVER_CLOSED = type, ModuleType, FunctionType, BuiltinFunctionType, str, bytes, int, float, tuple
# This keeps the search out of the app's data.
_WIDEST_HOLDER = 100


@dataclass(frozen=True)
class _Resource:
    """A global, or one of its attributes."""

    module: str
    name: str
    value: object

    def is_closed_and_held(self) -> bool:
        held = _with_attributes(namespace(sys.modules.get(self.module)).get(self.name))
        return _is_closed(self.value) is True and any(it is self.value for it in held)

    def __str__(self) -> str:
        return f"the {type(self.value).__name__} in {self.module}.{self.name}"


_open: list[_Resource] = []
_closed: list[_Resource] = []


def note_open() -> None:
    for module, name, value in app_globals():
        held = filter(_can_be_closed, _with_attributes(value)) if _can_be_closed(value) else ()
        _open.extend(_Resource(module, name, it) for it in held if _is_closed(it) is False)


def note_closed() -> None:
    _closed[:] = filter(_Resource.is_closed_and_held, _open)
    _open.clear()


def check() -> None:
    """Call in a new worker, after its hooks."""
    if closed := {id(it.value): str(it) for it in _closed if it.is_closed_and_held()}:
        raise LoadError(
            f"the promoted worker closed {', '.join(closed.values())}, and this one has not opened it again\n"
            "help: make it in a --post-fork hook, or leave it open in the exit hook"
        )


def _can_be_closed(value: object) -> bool:
    return not issubclass(type(value), _NEVER_CLOSED)


def _with_attributes(value: object) -> list[object]:
    """No code of a proxy runs. An instance may show its attributes, or the dict that has them."""
    if type(value) in (dict, list, set) and len(value) > _WIDEST_HOLDER:  # type: ignore[arg-type]
        return [value]
    held = gc.get_referents(value)[:_WIDEST_HOLDER]
    small = (it for it in held if type(it) is dict and len(it) <= _WIDEST_HOLDER)
    return [value, *held, *gc.get_referents(*small)]


def _is_closed(value: Any) -> bool | None:
    """`None` for what does not say."""
    asyncio = sys.modules.get("asyncio")
    if asyncio and asyncio.AbstractEventLoop in type(value).__mro__:
        return bool(value.is_closed())
    for flag in _FLAGS:
        with contextlib.suppress(Exception):
            # psycopg2 answers with a number.
            if type(state := object.__getattribute__(value, flag)) in (bool, int):
                return bool(state)
    return None
