"""Keeping gevent out of the steps that survey, freeze and fork a process.

Its `os.close` leaves a descriptor open until the hub next runs, its `socket` changes whether one blocks, and
its ways to wait run the app's greenlets. So in those modules each name gives what it would have without it.
"""

import os
import select
import socket
import sys
import time
from types import ModuleType
from typing import Any

from gevent import monkey

_OURS = "coldfork._fork.", "coldfork._freeze."
_PATCHED = os, select, socket, time
# It changes the class that the app uses.
_EXCEPT = "coldfork._fork.ports"


class _Unpatched:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        originals = monkey.saved.get(self._module.__name__, {})
        return originals[name] if name in originals else getattr(self._module, name)


def shield() -> None:
    """Call once the host is imported. gevent may patch before or after."""
    for name, ours in list(sys.modules.items()):
        if name.startswith(_OURS) and name != _EXCEPT:
            for module in _PATCHED:
                if vars(ours).get(module.__name__) is module:
                    setattr(ours, module.__name__, _Unpatched(module))
