"""The temporary files and folders of a load that is shared in spite of them, as under `--preload`.

They are the master's to remove. Otherwise the first worker to leave would take them from the others.
"""

import contextlib
import functools
import os
import sys
import weakref
from collections.abc import Callable

from coldfork._fork import search

_FILES = "tempfile._TemporaryFileCloser"


def claim() -> Callable[[], None]:
    """Take them from `tempfile`, and return what removes them."""
    removals: list[Callable[[], object]] = []
    of_folder = getattr(getattr(sys.modules.get("tempfile"), "TemporaryDirectory", None), "_cleanup", None)
    for finalizer, info in list(weakref.finalize._registry.items()):  # type: ignore[attr-defined]
        if info.func == of_folder and finalizer.detach():
            removals.append(functools.partial(info.func, *info.args, **(info.kwargs or {})))
    for closer in search.find([_FILES], thaw=True)[_FILES]:
        if closer.delete and not getattr(closer, "cleanup_called", closer.close_called):
            closer.delete = False
            removals.append(functools.partial(os.unlink, closer.name))

    def remove() -> None:
        for removal in reversed(removals):
            with contextlib.suppress(FileNotFoundError):
                removal()

    return remove
