"""The references that the collector does not show."""

import inspect
import sys
from collections.abc import Iterator
from types import CodeType, FrameType
from typing import Any

_CODE_MEMBERS = "consts", "names", "filename", "name", "qualname", "linetable", "exceptiontable"
_TYPE_MEMBERS = "__name__", "__qualname__", "__mro__", "__bases__"


def running(frame: FrameType | None) -> Iterator[FrameType]:
    """`frame` and its callers, without those of the freeze."""
    while frame:
        if frame.f_globals.get("__package__") != __package__:
            yield frame
        frame = frame.f_back


def is_function(frame: FrameType) -> bool:
    """The variables of a module or a class body are in a dict, which the collector does show."""
    return bool(frame.f_code.co_flags & inspect.CO_OPTIMIZED)


def variables(frame: FrameType) -> list[object]:
    named = frame.f_locals
    values = list(named.values())
    # Before 3.13 that was a snapshot, which the frame keeps. It would hold on to what the function
    # drops later. Unless the program has it too, from `locals()`, the frame and we hold it alone.
    if sys.version_info < (3, 13) and sys.getrefcount(named) == 3 and frame.f_trace is None:
        for name in (*frame.f_code.co_varnames, *frame.f_code.co_cellvars, *frame.f_code.co_freevars):
            named.pop(name, None)
    return values


def opaque_types() -> list[type]:
    """The types whose instances hold references that they do not show to the collector."""
    array = getattr(sys.modules.get("numpy"), "ndarray", None)
    return [CodeType, type, *([array] if isinstance(array, type) else [])]


def members(holder: Any) -> Iterator[object]:
    """Those references. They are read through the base type, so no code of a subclass runs."""
    if type(holder) is CodeType:
        yield from (getattr(holder, f"co_{name}") for name in _CODE_MEMBERS)
    elif issubclass(type(holder), type):
        yield from (vars(type)[name].__get__(holder) for name in _TYPE_MEMBERS)
    else:
        ndarray = sys.modules["numpy"].ndarray
        base = ndarray.base.__get__(holder)
        yield base
        yield ndarray.dtype.__get__(holder)
        if not issubclass(type(base), ndarray):
            yield from _elements(ndarray.view(holder, ndarray))


def _elements(array: Any) -> Iterator[object]:
    if array.dtype.kind == "O":
        yield from array.flat
    elif array.dtype.hasobject:
        for field in array.dtype.names or ():
            yield from _elements(array[field])
