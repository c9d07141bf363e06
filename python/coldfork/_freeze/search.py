"""Finding objects. The `gc` module does not list the immortal ones."""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from coldfork._native import heap

_MRO = vars(type)["__mro__"]


def instances(*types: type, immortal: bool = True) -> list[Any]:
    """The containers of these types and their subclasses, but for those that `gc.freeze()` hides."""
    bases = {*map(id, types)}
    return select(lambda kind: not bases.isdisjoint(map(id, _ancestry(kind))), immortal=immortal)


def select(wanted: Callable[[type], object], *, immortal: bool = True) -> list[Any]:
    """The containers whose type is `wanted`. From 3.12 no other container is written to."""
    return heap.select(wanted, immortal)


def namespace(module: object) -> dict[str, Any]:
    """Asking the module itself would load one that `importlib.util.LazyLoader` made."""
    return object.__getattribute__(module, "__dict__") if issubclass(type(module), ModuleType) else {}


def loaded_types(module: str, names: str) -> list[type]:
    """Those of these types that exist. Their module may not be imported, or only half."""
    found = map(namespace(sys.modules.get(module)).get, names.split())
    return [it for it in found if isinstance(it, type)]


def has_finalizer(kind: type) -> bool:
    return any("__del__" in vars(type)["__dict__"].__get__(base) for base in _ancestry(kind))


def _ancestry(kind: type) -> tuple[type, ...]:
    """Read through `type`, so that no code of a metaclass runs."""
    return _MRO.__get__(kind) or ()
