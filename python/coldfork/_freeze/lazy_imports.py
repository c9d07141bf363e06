"""Doing the lazy imports of Python 3.15 once, so that each child does not do them for itself."""

import contextlib
import sys
import types

from coldfork._freeze import search


def resolve() -> None:
    """One that fails stays lazy, and fails again where the program uses it.

    The standard library's are left: they are for rare paths, and most programs never need them.
    """
    placeholder = getattr(types, "LazyImportType", None)
    seen: set[str] = set()
    while placeholder and (names := [name for name in list(sys.modules) if name not in seen]):
        seen.update(names)
        for name in names:
            module = sys.modules.get(name)
            if not _is_standard(name):
                for key, value in list(search.namespace(module).items()):
                    if type(value) is placeholder:
                        with contextlib.suppress(Exception, SystemExit):
                            getattr(module, key)


def _is_standard(name: object) -> bool:
    return str(name).partition(".")[0] in sys.stdlib_module_names
