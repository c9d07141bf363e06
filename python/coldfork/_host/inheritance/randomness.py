"""Seeding again what the system seeded, or every worker would draw the same "random" numbers.

A generator that the app seeded itself is left alone: each import would give it the same numbers too.
"""

import functools
import random
import sys
import weakref
from typing import Any

NUMPY_GENERATORS = "numpy.random.BitGenerator"

# numpy takes 128 bits from the system. A seed that was typed is nearly always far shorter.
_LONGEST_TYPED_SEED = 96

_seeded_by_system: weakref.WeakValueDictionary[int, random.Random] = weakref.WeakValueDictionary()


def watch() -> None:
    """A `Random` does not remember where its seed came from, so from now on that is noted."""
    seed, setstate = random.Random.seed, random.Random.setstate

    @functools.wraps(seed)
    def noting_seed(self: random.Random, a: Any = None, *arguments: Any, **keywords: Any) -> None:
        seed(self, a, *arguments, **keywords)
        if a is None:
            _seeded_by_system[id(self)] = self
        else:
            _seeded_by_system.pop(id(self), None)

    @functools.wraps(setstate)
    def noting_setstate(self: random.Random, state: Any) -> None:
        setstate(self, state)
        _seeded_by_system.pop(id(self), None)

    random.Random.seed = noting_seed  # type: ignore[method-assign]
    random.Random.setstate = noting_setstate  # type: ignore[method-assign]


def reseed(numpy_generators: list[Any]) -> None:
    """Call in a new worker. The `random` module's own generator has a fork handler."""
    for generator in list(_seeded_by_system.values()):
        generator.seed()
    for generator in numpy_generators:
        entropy = getattr(getattr(generator, "_seed_seq", None), "entropy", None)
        if isinstance(entropy, int) and entropy.bit_length() > _LONGEST_TYPED_SEED:
            generator.state = type(generator)().state
    if numpy_random := sys.modules.get("numpy.random"):
        numpy_random.seed()
