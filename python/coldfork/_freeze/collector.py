"""The collector in a process whose heap is frozen: its thresholds, and its count of what is frozen."""

import functools
import gc
import sys

from coldfork._native import heap

_DEFAULTS = [(2000, 10, 10), (2000, 10, 0)] if sys.version_info >= (3, 13) else [(700, 10, 10)]
# Garbage in cycles peaks in proportion to the first. Another server makes garbage of its own, which brings
# its collections on sooner, so the interpreter's own threshold would leave a worker's peak above that one's.
# After a freeze the oldest generation is small, so it is cheap to collect it often, and garbage that
# lived for a few requests does not pile up there. To the incremental collector of 3.14.0 to 3.14.4 the
# second and third are its own defaults, under which it passes over that generation bit by bit.
_FROZEN = _DEFAULTS[0][0] // 2, 10, 0

# Without the immortal containers: what `gc.unfreeze()` would bring back.
count_permanent = gc.get_freeze_count
# A mortal container, so that the permanent generation is empty only after `gc.unfreeze()`.
_witness: list[list[None]] = []


def tune() -> None:
    """Set the thresholds for a frozen heap, unless the program has chosen its own."""
    if gc.get_threshold() in _DEFAULTS:
        gc.set_threshold(*_FROZEN)


def count_immortals_as_frozen() -> None:
    """Call just before `gc.freeze()`.

    Programs ask `gc.get_freeze_count()` whether a freeze took place. The immortal containers are kept
    where `gc.unfreeze()` cannot reach them, and so where that function would not count them.
    """
    _witness[:] = [[]]
    gc.get_freeze_count = _get_freeze_count


@functools.wraps(count_permanent)
def _get_freeze_count() -> int:
    mortal = count_permanent()
    return mortal + heap.immortal_count() if mortal else 0
