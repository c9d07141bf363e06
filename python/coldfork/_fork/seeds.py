"""Telling a seed that every import would give from one that may differ in each.

Nothing shows where a number has come from. So a seed is in doubt if it is neither a literal of the code that
gives it nor in the environment, and if there was chance at hand: a clock, the system's entropy, or a
generator that the system seeded.
"""

import os
import time
from types import CodeType, FrameType

from coldfork._fork import callers, generators

# No program draws a smaller seed from a generator, as too many would be equal.
_LEAST_DRAWN = 1 << 12


class Seeds:
    def __init__(self) -> None:
        # For each module that has read a clock, the last spare before it did.
        self._readers: dict[str, int] = {}

    def is_first_read(self, reader: FrameType) -> bool:
        return callers.module_of(reader) not in self._readers

    def note_read(self, reader: FrameType, spare: int) -> None:
        """It counts for the module whose import has led to it, too."""
        for frame in filter(None, (reader, callers.importing())):
            self._readers.setdefault(callers.module_of(frame), spare)

    def doubt(self, seed: object) -> int | None:
        """The seed has its value by now. If that is in doubt, returns the last spare from before it had."""
        frames = [*callers.outside()]
        if (
            not frames
            or str(seed) in os.environ.values()
            or any(_is_literal(seed, it.f_code) for it in frames)
        ):
            return None
        is_small = isinstance(seed, int) and seed < _LEAST_DRAWN
        nearby = map(callers.module_of, filter(None, (frames[0], callers.importing())))
        spares = [self._readers[it] for it in nearby if it in self._readers]
        if not is_small and generators.may_have_been_drawn_from() or not spares and _is_the_time(seed):
            return 0
        return min(spares, default=None)


def _is_literal(seed: object, code: CodeType) -> bool:
    # The smallest numbers are written into the instructions themselves.
    if type(seed) is int and 0 <= seed < 256:
        return True
    constants = (it for held in code.co_consts for it in (held if type(held) is tuple else [held]))
    return any(type(it) is type(seed) and it == seed for it in constants)


def _is_the_time(seed: object) -> bool:
    now, day = time.time(), 86_400
    units = 1, 1e3, 1e6, 1e9
    return isinstance(seed, int | float) and any((now - day) * it < seed < (now + day) * it for it in units)
