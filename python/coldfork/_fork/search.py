"""Finding the objects of a library, without importing it."""

import gc
import mmap
import os
import sys
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

from coldfork._freeze import collector
from coldfork._freeze.search import instances

# CPython 3.12 and early 3.13 put a few hundred objects of their own in the permanent generation.
_FEWEST_FROZEN_BY_APP = 1000
# These keep the search for an owner out of the app's data.
_DEEPEST_OWNER = 6
_WIDEST_OWNER = 200
_CONNECTIONS = (
    "socket.socket",
    "psycopg.Connection",
    "psycopg2.extensions.connection",
    "io.FileIO",
    "sqlite3.Connection",
)


def loaded_class(name: str) -> type | None:
    module, _, attribute = name.rpartition(".")
    found = getattr(sys.modules.get(module), attribute, None)
    return found if isinstance(found, type) else None


def find(names: Iterable[str], *, thaw: bool) -> dict[str, list[Any]]:
    """The instances of each class, and of its subclasses. `thaw` also finds what a freeze hides."""
    classes = {name: loaded_class(name) for name in names}
    kinds = tuple(filter(None, classes.values()))
    if not kinds:
        return {name: [] for name in classes}
    was_frozen = thaw and collector.count_permanent() > _FEWEST_FROZEN_BY_APP
    if was_frozen:
        gc.unfreeze()
    found = instances(*kinds, immortal=thaw)
    if was_frozen:
        gc.freeze()
    return {name: [it for it in found if kind in type(it).__mro__] for name, kind in classes.items()}


def owners(things: list[object]) -> list[str | None]:
    """For each descriptor, path, class or other object, the nearest global that leads to it."""
    marks = [it if type(it) in (int, str) else id(it) for it in things]
    wanted = {mark for mark, it in zip(marks, things, strict=True) if it is not None}
    kinds = (str, mmap.mmap, *filter(None, map(loaded_class, _CONNECTIONS)))
    found: dict[object, str] = {}
    seen: set[int] = set()
    level = [(f"{module}.{name}", it) for module, name, it in app_globals()] if wanted else []
    for _ in range(_DEEPEST_OWNER):
        deeper: list[tuple[str, Any]] = []
        for name, value in level:
            if id(value) in seen or issubclass(type(value), (ModuleType, type, FunctionType, CodeType)):
                continue
            seen.add(id(value))
            own = {id(value), *(_marks_of(value) if issubclass(type(value), kinds) else ())} & wanted
            found = dict.fromkeys(own, name) | found if own else found
            if len(held := gc.get_referents(value)) <= _WIDEST_OWNER:
                deeper += ((name, it) for it in held if _holds_any(it) or issubclass(type(it), kinds))
        if len(found) == len(wanted):
            break
        level = deeper
    return [*map(found.get, marks)]


def _holds_any(value: object) -> bool:
    """A module is not asked. In early 3.12, asking `_asyncio` corrupts its free list."""
    return not issubclass(type(value), ModuleType) and bool(gc.get_referents(value))


def app_globals() -> Iterator[tuple[str, str, Any]]:
    """Each with the name of its module, and its own."""
    for name, module in list(sys.modules.items()):
        package = name.partition(".")[0]
        if type(module) is ModuleType and package != "coldfork" and package not in sys.stdlib_module_names:
            yield from ((name, key, it) for key, it in list(vars(module).items()) if key[:2] != "__")


def _marks_of(it: Any) -> list[object]:
    """One that is closed, or is another thread's, has none."""
    try:
        if type(it) in (str, mmap.mmap):
            return [it if type(it) is str else id(mmap.mmap)]
        if hasattr(it, "fileno"):
            return [it.fileno(), os.readlink(f"/proc/self/fd/{it.fileno()}")]
        return [path for *_, path in it.execute("pragma database_list").fetchall()]
    except Exception:
        return []
