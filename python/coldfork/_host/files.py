"""Buffered files, which a fork would write twice and a quick exit not at all."""

import contextlib
import sys

from coldfork import _freeze
from coldfork._freeze import buffered

_frozen = False


def note_inherited(frozen: bool) -> None:
    """Call after the load, and say whether the whole heap has just been frozen."""
    global _frozen
    _frozen = frozen


def flush_all() -> None:
    """End a worker's writing. Only a freeze tells its own objects from its master's, to finalize them."""
    if _frozen:
        _freeze.finish_writes(inherited=False)
    else:
        buffered.flush_all()


def flush_streams() -> None:
    """Either of them may be closed, detached or broken."""
    for file in sys.stdout, sys.stderr:
        with contextlib.suppress(Exception):
            file.flush()
