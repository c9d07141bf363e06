"""The collector's thresholds in a process whose heap is frozen."""

import gc
import sys

# After a freeze the oldest generation is small, so it is cheap to collect it often, and garbage that
# lived for a few requests does not pile up there. To the incremental collector of 3.14.0 to 3.14.4 the
# second and third are its own defaults, under which it passes over that generation bit by bit.
_FROZEN = 4000, 10, 0
_DEFAULTS = [(2000, 10, 10), (2000, 10, 0)] if sys.version_info >= (3, 13) else [(700, 10, 10)]


def tune() -> None:
    """Set the thresholds for a frozen heap, unless the program has chosen its own."""
    if gc.get_threshold() in _DEFAULTS:
        gc.set_threshold(*_FROZEN)
