"""Adjusting a module once the program imports it. To import it first would change the program."""

import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def after_import(name: str, adjust: Callable[[Any], None]) -> Callable[[], None]:
    """Returns a function that calls it off."""
    watch = _Watch(name, adjust)
    if name in sys.modules:
        adjust(sys.modules[name])
    else:
        sys.meta_path.insert(0, watch)
    return watch.leave


class _Watch:
    """A finder, and then the loader, for one import of one module."""

    def __init__(self, name: str, adjust: Callable[[Any], None]) -> None:
        self._name, self._adjust = name, adjust
        self._is_asking = False
        self._loader: Any = None

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name != self._name or self._is_asking:
            return None
        self._is_asking = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._is_asking = False
        if spec:
            self._loader, spec.loader = spec.loader, self
        return spec  # type: ignore[no-any-return]

    def create_module(self, spec: ModuleSpec) -> None:
        """The default will do."""

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        module.__spec__.loader = module.__loader__ = self._loader
        self.leave()
        self._loader.exec_module(module)
        self._adjust(module)

    def leave(self) -> None:
        # A new list, as another thread's import may be going through the old one.
        sys.meta_path = [finder for finder in sys.meta_path if finder is not self]
