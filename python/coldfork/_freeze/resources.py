"""The objects that must stay mortal in a program that knows nothing of the freeze.

Such a program may count on a dropped object's finalizer. `multiprocessing.Process.start`, for one,
drops its arguments, and that is what closes the parent's copy of the child's end of a pipe.
"""

import sys
import types
from collections.abc import Iterator

from coldfork._freeze.search import has_finalizer, select
from coldfork._native import heap

# Holders further off than this, or more numerous, are the program's data rather than a resource's owners.
_FURTHEST_HOLDER = 6
_MOST_HOLDERS = 2000


def find() -> list[object]:
    """Whatever has a finalizer, and its holders up to a module or a class: an immortal one never lets go."""
    level = [*select(has_finalizer, immortal=False), *_watched()]
    seen = {*map(id, level), *(id(object.__getattribute__(it, "__dict__")) for it in select(_is_module))}
    found = level.copy()
    seen.add(id(found))
    for _ in range(_FURTHEST_HOLDER):
        level = [it for it in heap.holders(level) if id(it) not in seen and not issubclass(type(it), type)]
        if not 0 < len(level) <= _MOST_HOLDERS:
            break
        seen.update(map(id, level))
        found += level
    return found


def _is_module(kind: type) -> bool:
    return issubclass(kind, types.ModuleType)


def _watched() -> Iterator[object]:
    """The objects for whose end `weakref.finalize` or `multiprocessing` has a callback."""
    references = []
    if weakref := sys.modules.get("weakref"):
        references += [info.weakref for info in list(weakref.finalize._registry.values())]
    for name in "multiprocessing.util", "billiard.util":
        finalizers = getattr(sys.modules.get(name), "_finalizer_registry", {})
        references += [getattr(finalizer, "_weakref", None) for finalizer in list(finalizers.values())]
    return (target for reference in references if reference and (target := reference()) is not None)
