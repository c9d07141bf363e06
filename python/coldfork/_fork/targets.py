"""What a Python thread was started to run. Its stack would mislead: tracers wrap every thread."""

import contextlib
import threading
import weakref
from collections.abc import Iterator
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any

from coldfork._freeze import search

# As each was first seen, since its attributes change.
_known: weakref.WeakKeyDictionary[threading.Thread, tuple[str, int, int]] = weakref.WeakKeyDictionary()


def identify(thread: threading.Thread) -> tuple[str, int, int]:
    """Its `module`, `work` and `job`. See `inventory.Thread`."""
    if thread not in _known:
        target = _target(thread)
        marks = (
            it if type(it) is str else _work(it) for it in _given(thread) if type(it) is str or callable(it)
        )
        _known[thread] = (
            str(getattr(target, "__module__", None)),
            _work(target),
            hash((_work(target), *marks)),
        )
    return _known[thread]


def is_owner_keeping(thread: threading.Thread, number: int) -> bool:
    """Whether it was given this number, or its object or its module has it."""
    module = getattr(_target(thread), "__globals__", {})
    return any(type(it) is int and it == number for it in (*_given(thread), *list(module.values())))


def _target(thread: Any) -> Any:
    return getattr(thread, "_target", None) or getattr(thread, "function", None) or type(thread)


def _work(target: Any) -> int:
    """No code of a proxy runs. A code object may be replaced by an equal one at a refork."""
    function = target.__func__ if type(target) is MethodType else target
    if type(function) is FunctionType:
        return hash((function.__code__.co_filename, function.__code__.co_firstlineno, function.__qualname__))
    return hash(function.__qualname__) if type(function) is BuiltinFunctionType else id(_class_of(function))


def _class_of(it: object) -> object:
    return it if issubclass(type(it), type) else type(it)


def _given(thread: Any) -> Iterator[object]:
    """Its arguments, what its function closes over, and the attributes of that function's object."""
    target = _target(thread)
    yield from (*getattr(thread, "_args", ()), *getattr(thread, "_kwargs", {}).values())
    for cell in getattr(target, "__closure__", None) or ():
        with contextlib.suppress(ValueError):
            yield cell.cell_contents
    owner = getattr(target, "__self__", thread)
    attributes = {} if search.namespace(owner) else getattr(owner, "__dict__", {})
    standard = _STANDARD_ATTRIBUTES if isinstance(owner, threading.Thread) else ()
    yield from (it for name, it in list(attributes.items()) if name not in standard)


_STANDARD_ATTRIBUTES = {*vars(threading.Thread(name="")), "_native_id"}
