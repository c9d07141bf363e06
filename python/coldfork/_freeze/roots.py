"""The references that the collector does not show."""

import inspect
import sys
from collections.abc import Iterator
from types import CodeType, FrameType
from typing import Any

from coldfork._freeze import search
from coldfork._native import heap

_CODE_MEMBERS = "consts", "names", "filename", "name", "qualname", "linetable", "exceptiontable"
_TYPE_MEMBERS = "__mro__", "__bases__"
# A static type makes these anew when it is asked, and each freeze would keep another pair.
_HEAP_TYPE_MEMBERS = *_TYPE_MEMBERS, "__name__", "__qualname__"
_IS_HEAP_TYPE = 1 << 9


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
    if sys.version_info[:2] == (3, 12):
        code = frame.f_code
        names = {*code.co_varnames, *code.co_cellvars, *code.co_freevars}
        return [value for name in names for value in heap.variable(frame, name)]
    return list(frame.f_locals.values())


def held() -> tuple[list[object], list[FrameType]]:
    """The modules and what all threads are using, and the frames of their functions."""
    frames = [frame for top in sys._current_frames().values() for frame in running(top)]
    functions = list(filter(is_function, frames))
    values = (value for frame in functions for value in variables(frame))
    return [sys.modules, *(frame.f_code for frame in frames), *values], functions


def arrays() -> list[type]:
    return search.loaded_types("numpy", "ndarray")


def opaque_types() -> list[type]:
    """The types whose instances hold references that they do not show to the collector."""
    return [CodeType, type, *arrays()]


def members(holder: Any) -> Iterator[object]:
    """Those references. They are read through the base type, so no code of a subclass runs."""
    if type(holder) is CodeType:
        yield from (getattr(holder, f"co_{name}") for name in _CODE_MEMBERS)
    elif issubclass(type(holder), type):
        is_heap_type = vars(type)["__flags__"].__get__(holder) & _IS_HEAP_TYPE
        names = _HEAP_TYPE_MEMBERS if is_heap_type else _TYPE_MEMBERS
        yield from (vars(type)[name].__get__(holder) for name in names)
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
