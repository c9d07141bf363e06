"""What may become immortal in a program that can still drop it.

Such a program counts on the end of what it drops. `multiprocessing.Process.start`, for one, drops its
arguments, and that is what closes the parent's copy of the child's end of a pipe. An extension can do
anything when one of its objects is freed, so a type is plain only if it is listed here, or if it is a class
that adds no `__del__` to one that is.
"""

import gc
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import FunctionType, ModuleType
from typing import NamedTuple

from coldfork._freeze import roots, search

# By module: the types whose instances keep what they hold, and those whose instances can be given more.
_FIXED = {
    "builtins": "object int float complex str bytes range slice tuple frozenset frozendict"
    " property staticmethod classmethod",
    "types": "CodeType FunctionType MethodType BuiltinFunctionType MethodWrapperType MappingProxyType"
    " WrapperDescriptorType MethodDescriptorType ClassMethodDescriptorType GetSetDescriptorType"
    " MemberDescriptorType GenericAlias UnionType",
    "_datetime": "date time datetime timedelta timezone",
    "_decimal": "Decimal",
    "re": "Pattern",
    "numpy": "bool_ int8 int16 int32 int64 uint8 uint16 uint32 uint64 float16 float32 float64"
    " complex64 complex128 str_ bytes_ datetime64 timedelta64",
}
_OPEN = {
    "builtins": "list dict set bytearray",
    "types": "CellType SimpleNamespace",
    "_collections": "deque defaultdict OrderedDict",
    "array": "array",
}


class PlainTypes(NamedTuple):
    fixed: list[type]
    open: list[type]
    arrays: list[type]


class Caution(NamedTuple):
    finished: list[object]
    """The modules of which everything becomes immortal."""

    unfinished: list[object]
    """The modules and namespaces at which that stops."""

    definitions: Callable[[], list[object]]
    """What becomes immortal whatever it holds."""

    types: PlainTypes


def throughout() -> Caution:
    """For a program that knows nothing of the freeze."""
    return Caution([], [], _definitions, _types())


def midway() -> Caution:
    """For a load that will go on after the freeze."""
    unfinished = unfinished_modules()
    return Caution([sys.modules], [*unfinished, *map(search.namespace, unfinished)], _definitions, _types())


def unfinished_modules() -> list[object]:
    specs = ((it, search.namespace(it).get("__spec__")) for it in list(sys.modules.values()))
    return [it for it, spec in specs if type(spec) is ModuleSpec and vars(spec).get("_initializing")]


def _types() -> PlainTypes:
    fixed, open_ = ([it for row in of.items() for it in search.loaded_types(*row)] for of in (_FIXED, _OPEN))
    return PlainTypes(fixed, open_, roots.arrays())


def _definitions() -> list[object]:
    """The modules, the classes and functions that no function has made, and the tables of their names.

    A program keeps these to its end. It drops what they hold by assigning to a name, and that still works.
    """
    modules = [it for it in list(sys.modules.values()) if issubclass(type(it), ModuleType)]
    namespaces = {id(it): it for it in map(search.namespace, modules)}
    classes = [it for it in _classes() if "<locals>" not in vars(type)["__qualname__"].__get__(it)]
    functions = [
        it
        for it in search.instances(FunctionType, immortal=False)
        if id(it.__globals__) in namespaces and "<" not in it.__code__.co_qualname
    ]
    attributes = gc.get_referents(*map(vars(type)["__dict__"].__get__, classes))
    return [sys.modules, *modules, *namespaces.values(), *classes, *attributes, *functions]


def _classes() -> list[type]:
    found: list[type] = [object]
    for base in found:
        subclasses: list[type] = type.__subclasses__(base)
        # Each class is listed by all its bases.
        found += (it for it in subclasses if vars(type)["__bases__"].__get__(it)[0] is base)
    return found
