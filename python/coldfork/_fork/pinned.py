"""Keeping the project's code after the fork point as its generation first loaded it.

A worker that is forked later imports that part again. The files may have changed by then, to code that
does not fit what the master has loaded, or that a reload has just refused.
"""

import contextlib
import marshal
import os
from collections.abc import Iterator
from importlib.machinery import SourceFileLoader
from types import CodeType

from coldfork._fork.patches import Patch


class PinnedCode:
    """The first process to finish the load writes it to a file in memory, which all of them share."""

    def __init__(self) -> None:
        self.descriptor = os.memfd_create("coldfork-code")
        self._loaded: dict[str, CodeType] = {}

    def note(self, code: CodeType) -> None:
        self._loaded.setdefault(code.co_filename, code)

    def forget(self) -> None:
        """Call at the fork point: what has been imported so far is shared."""
        self._loaded = {}

    def save(self) -> None:
        loaded, self._loaded = self._loaded, {}
        with self._locked():
            if not os.fstat(self.descriptor).st_size:
                os.pwrite(self.descriptor, marshal.dumps(loaded), 0)

    def close(self) -> None:
        self._loaded = {}
        os.close(self.descriptor)

    def use(self) -> None:
        """Call in a new worker that has the rest of the load to do."""
        with self._locked():
            saved = os.pread(self.descriptor, os.fstat(self.descriptor).st_size, 0)
        if not (pinned := saved and marshal.loads(saved)):
            return
        get_code = SourceFileLoader.get_code

        def get_pinned_code(loader: SourceFileLoader, name: str) -> CodeType | None:
            return pinned.pop(loader.path, None) or get_code(loader, name)

        Patch.PINNED_CODE.replace(SourceFileLoader, "get_code", get_pinned_code)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        os.lockf(self.descriptor, os.F_LOCK, 0)
        try:
            yield
        finally:
            os.lockf(self.descriptor, os.F_ULOCK, 0)
