"""Freezing the heap, so that a forked child reads it without copying it."""

import gc
import inspect
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType, FrameType
from typing import Any, Literal

from coldfork import _native

_CODE_MEMBERS = "consts", "names", "filename", "name", "qualname", "linetable", "exceptiontable"
_TYPE_MEMBERS = "__name__", "__qualname__", "__mro__", "__bases__"


@dataclass(frozen=True)
class Frozen:
    """What a call of `freeze` did."""

    mode: Literal["immortal", "frozen"]
    """`frozen` if no object was made immortal, so that reference counts are still written."""

    permanent_objects: int
    """The containers in the permanent generation, which no collection visits."""

    immortal_objects: int
    """The objects of every kind that this call made immortal."""

    sealed_bytes: int
    """The free space between frozen objects that this call put out of use."""


def freeze(*, immortal: bool = True) -> Frozen:
    """Freeze every live object. Call it once the program is loaded, just before it forks.

    Garbage is collected first. What is left becomes immortal and joins the permanent generation,
    and the gaps between those objects are filled so that new ones go to new pages. The collector
    stays on or off, and keeps its thresholds. A second call freezes what was made since the first.

    Frozen objects may still be changed, and dropped. But immortality cannot be undone: their
    finalizers and weak reference callbacks never run, and their memory never returns. So a file
    that is open now has to be closed or flushed by hand.

    Immortality needs a standard 64-bit build of CPython 3.12 or 3.13. On any other interpreter
    this warns with a `RuntimeWarning` and leaves that step out, as `immortal=False` does.
    """
    if immortal and (refusal := _native.immortal_refusal()):
        warnings.warn(f"{refusal}: reference counts will still be written", RuntimeWarning, stacklevel=2)
        immortal = False

    # The collector does not list the permanent generation, and the program may have filled it.
    gc.unfreeze()
    gc.collect()
    # That has set aside what was immortal already, which may hold newer objects by now.
    gc.unfreeze()
    immortal_objects = _native.immortalize(_roots(), _opaque_types(), _members) if immortal else 0
    gc.freeze()
    # A full collection waits for a quarter as many new objects as survived the last one. Collecting
    # the empty generations brings that to zero, and empties the free lists before the pools fill.
    gc.collect()
    return Frozen(
        mode="immortal" if immortal else "frozen",
        permanent_objects=gc.get_freeze_count(),
        immortal_objects=immortal_objects,
        sealed_bytes=_native.fill_pools(),
    )


def _roots() -> Iterator[object]:
    """The modules, and what running functions hold. The collector may track neither."""
    yield sys.modules
    frame: FrameType | None
    for frame in sys._current_frames().values():
        while frame:
            if frame.f_globals is not globals():
                yield frame.f_code
                if frame.f_code.co_flags & inspect.CO_OPTIMIZED:
                    # On 3.12 this leaves the frame a snapshot. If a variable held the frame itself,
                    # the two form a frozen cycle, and that one call's variables are never freed.
                    yield from list(frame.f_locals.values())
            frame = frame.f_back


def _opaque_types() -> list[type]:
    """The types whose instances hold references that they do not show to the collector."""
    array = getattr(sys.modules.get("numpy"), "ndarray", None)
    return [CodeType, type, *([array] if isinstance(array, type) else [])]


def _members(holder: Any) -> Iterator[object]:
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
