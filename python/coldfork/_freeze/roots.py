"""The references that the collector does not show."""

import itertools
import operator
import sys
from collections.abc import Iterable, Iterator
from types import CodeType, FrameType
from typing import Any

from coldfork._freeze import search
from coldfork._native import heap

_CODE_MEMBERS = operator.attrgetter(
    "co_consts", "co_names", "co_filename", "co_name", "co_qualname", "co_linetable", "co_exceptiontable"
)
_flags, _mro, _bases, _name, _qualname = (
    vars(type)[f"__{it}__"].__get__ for it in ("flags", "mro", "bases", "name", "qualname")
)
_IS_HEAP_TYPE = 1 << 9
# `inspect.CO_OPTIMIZED`. That module is slow to import.
_IS_OPTIMIZED = 1


def running(frame: FrameType | None) -> Iterator[FrameType]:
    """`frame` and its callers, without those of the freeze."""
    while frame:
        if frame.f_globals.get("__package__") != __package__:
            yield frame
        frame = frame.f_back


def is_function(frame: FrameType) -> bool:
    """The variables of a module or a class body are in a dict, which the collector does show."""
    return bool(frame.f_code.co_flags & _IS_OPTIMIZED)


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


def members(holder: Any) -> Iterable[object]:
    """Those references. They are read through the base type, so no code of a subclass runs."""
    if type(holder) is CodeType:
        return _CODE_MEMBERS(holder)
    if issubclass(type(holder), type):
        # A static type makes its names anew when it is asked, and each freeze would keep another pair.
        names = (_name(holder), _qualname(holder)) if _flags(holder) & _IS_HEAP_TYPE else ()
        return _mro(holder), _bases(holder), *names
    ndarray = sys.modules["numpy"].ndarray
    base = ndarray.base.__get__(holder)
    elements = () if issubclass(type(base), ndarray) else _elements(ndarray.view(holder, ndarray))
    return itertools.chain([base, ndarray.dtype.__get__(holder)], elements)


def _elements(array: Any) -> Iterator[object]:
    if array.dtype.kind == "O":
        yield from array.flat
    elif array.dtype.hasobject:
        for field in array.dtype.names or ():
            yield from _elements(array[field])
