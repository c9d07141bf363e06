"""Seeding again what the system has seeded, or every worker would draw the same "random" numbers.

A generator does not remember where its seed came from, so that is noted as it is seeded. One whose seed
the app has given is never changed.
"""

import _random
import collections
import contextlib
import functools
import operator
import os
import random
import sys
import weakref
from collections.abc import Callable, Iterator
from types import ModuleType, SimpleNamespace
from typing import Any, Protocol

from coldfork._fork import callers
from coldfork._fork.inventory import Act, Deed, Place
from coldfork._fork.patches import Patch

CLASSES = _BIT_GENERATORS, _SEED_SEQUENCES = (
    "numpy.random.bit_generator.BitGenerator",
    "numpy.random.bit_generator.SeedSequence",
)
# A generator that has drawn more than this since its seed can no longer be traced to it.
_LONGEST_TRACE = 1 << 20


class Witness(Protocol):
    def note_seed(self, seed: object) -> None: ...
    def note_entropy(self) -> None: ...
    def moment(self) -> tuple[int, Place | None]: ...
    def unheard(self) -> contextlib.AbstractContextManager[object]: ...


class _Entropy(int):
    """What numpy has taken from the system, and when. It keeps this very object."""

    moment: tuple[int, Place | None]

    def __deepcopy__(self, _: object) -> "_Entropy":
        return self

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return int, (int(self),)


_from_system: weakref.WeakValueDictionary[int, random.Random] = weakref.WeakValueDictionary()
_first_states: weakref.WeakKeyDictionary[random.Random, int] = weakref.WeakKeyDictionary()
_module_s_own: random.Random = random._inst
_seedings = _numpy_from_system = 0
# `numpy.random.seed` keeps no seed. If the system's is in use, it is the first or one of the last.
_first_entropy: list[_Entropy] = []
_last_entropies: collections.deque[_Entropy] = collections.deque(maxlen=4)
_numpy_stale: list[Any] = []
_numpy_sequences: list[Any] = []


def watch(witness: Witness) -> None:
    seed, getstate, setstate = random.Random.seed, random.Random.getstate, random.Random.setstate
    # A program may put a state aside while it uses a seed of its own, or copy a generator.
    states_from_system: collections.deque[int] = collections.deque(maxlen=64)

    def note(generator: random.Random, is_from_system: bool) -> None:
        global _seedings
        _seedings += generator is _module_s_own
        if is_from_system:
            _from_system[id(generator)] = generator
            maker = next(callers.stack(), None) if generator is not _module_s_own else None
            # The standard library's own, such as that of `tempfile`, give no seeds.
            is_own = maker and maker.f_back and callers.is_standard(maker.f_back.f_code.co_filename)
            if not is_own:
                _first_states[generator] = _digest(generator)
        else:
            _from_system.pop(id(generator), None)
            _first_states.pop(generator, None)

    @functools.wraps(seed)
    def noting_seed(self: random.Random, a: Any = None, *arguments: Any, **keywords: Any) -> None:
        if a is not None:
            witness.note_seed(a)
        else:
            witness.note_entropy()
        seed(self, a, *arguments, **keywords)
        note(self, a is None)

    @functools.wraps(getstate)
    def noting_getstate(self: random.Random) -> Any:
        if id(self) in _from_system:
            states_from_system.append(_digest(self))
        return getstate(self)

    @functools.wraps(setstate)
    def noting_setstate(self: random.Random, state: Any) -> None:
        setstate(self, state)
        note(self, _digest(self) in states_from_system)

    note(_module_s_own, True)
    for name, method in ("seed", noting_seed), ("getstate", noting_getstate), ("setstate", noting_setstate):
        Patch.SEEDS.replace(random.Random, name, method)
        Patch.SEEDS.replace(random, name, getattr(_module_s_own, name))


def _digest(generator: random.Random) -> int:
    return hash(_random.Random.getstate(generator))


def _numpy_s_own() -> Any:
    """The bit generator behind the functions of `numpy.random`, if that has been imported."""
    return getattr(getattr(sys.modules.get("numpy.random.mtrand"), "_rand", None), "_bit_generator", None)


def may_have_been_drawn_from() -> bool:
    """Whether any that the system has seeded may have given the app a number."""
    if any(_digest(it) != first for it, first in list(_first_states.items())):
        return True
    own = _numpy_s_own()
    is_own_drawn = own is not None and own._seed_seq is not None and own.state["state"].get("pos") != 623
    return is_own_drawn or _numpy_from_system > 1


def draws() -> list[object]:
    """It changes when a number is drawn from a generator that workers are to seed again."""
    own = _numpy_s_own()
    is_own_drawn = own is not None and own.state["state"].get("pos") != 623
    of_numpy = [*(it for it in _numpy_stale if it is not own), *[own] * is_own_drawn]
    of_random = (now for it, first in list(_first_states.items()) if (now := _digest(it)) != first)
    return [*of_random, *(repr(it.state) for it in of_numpy)]


def watch_extension(module: ModuleType, witness: Witness) -> None:
    """numpy's compiled code looks these up in its globals, at each seeding."""

    def noting(convert: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def noted(seed: Any) -> Any:
            if hasattr(seed, "__index__") and not hasattr(seed, "__len__") and type(seed) is not _Entropy:
                witness.note_seed(operator.index(seed))
            return convert(seed)

        return noted

    def legacy_index(seed: Any) -> int:
        # A `RandomState` takes the system's entropy first, though it has been given a seed.
        global _numpy_from_system
        _numpy_from_system = max(_numpy_from_system - 1, 1)
        return int(noting(operator.index)(seed))

    def from_system(bits: int) -> _Entropy:
        global _numpy_from_system
        _numpy_from_system += 1
        witness.note_entropy()
        with witness.unheard():
            entropy = _Entropy(random.SystemRandom().getrandbits(bits))
        entropy.moment = witness.moment()
        (_last_entropies if _first_entropy else _first_entropy).append(entropy)
        return entropy

    if module.__name__ == "numpy.random.bit_generator":
        Patch.SEEDS.replace(module, "randbits", from_system)
        Patch.SEEDS.replace(module, "_coerce_to_uint32_array", noting(module._coerce_to_uint32_array))
    elif module.__name__ == "numpy.random._mt19937":
        Patch.SEEDS.replace(module, "operator", SimpleNamespace(index=legacy_index))


def sort_out(instances: dict[str, list[Any]]) -> list[Act]:
    """Find which of numpy's generators workers are to seed again, and return those that are in doubt."""
    _numpy_sequences[:] = (it for it in instances[_SEED_SEQUENCES] if type(it.entropy) is _Entropy)
    _numpy_stale.clear()
    doubts = []
    own = _numpy_s_own()
    for generator in instances[_BIT_GENERATORS]:
        sequence = generator._seed_seq
        if type(entropy := getattr(sequence, "entropy", None)) is _Entropy:
            if _follows(generator, sequence):
                _numpy_stale.append(generator)
            else:
                since, place = entropy.moment
                doubts.append(Act(Deed.GENERATOR, place=place, since=since))
        elif sequence is None and generator is own:
            from_entropy = sys.modules["numpy.random.bit_generator"].SeedSequence
            if any(_follows(generator, from_entropy(it)) for it in (*_first_entropy, *_last_entropies)):
                _numpy_stale.append(generator)
    return doubts


def _follows(generator: Any, sequence: Any) -> bool:
    """Whether its next numbers are among those of that seed. Otherwise it was given another state."""
    kind = type(generator)
    twin = kind(sequence)
    twin.state = generator.state
    upcoming = twin.random_raw(4).tobytes()
    return any(upcoming in kind(sequence).random_raw(it).tobytes() for it in (1000, _LONGEST_TRACE))


def reseed() -> None:
    """Call in a new worker."""
    for generator in list(_from_system.values()):
        generator.seed()
    # Sequences that were spawned from one another keep one entropy.
    renewed: dict[int, Any] = {}
    for it in _numpy_sequences:
        entropy = renewed.setdefault(it.entropy, type(it)().entropy)
        kept = {name: getattr(it, name) for name in ("spawn_key", "pool_size", "n_children_spawned")}
        type(it).__init__(it, entropy, **kept)
    for bits in _numpy_stale:
        fresh = type(bits)(bits._seed_seq)
        bits.state = fresh.state
        if bits._seed_seq is None:
            _first_entropy[:] = [fresh._seed_seq.entropy]


@contextlib.contextmanager
def keeping_typed_seed() -> Iterator[None]:
    """Fork within. The `random` module seeds its own generator again in a child, whatever it had."""
    state = None if id(_module_s_own) in _from_system else _module_s_own.getstate()
    seedings, pid = _seedings, os.getpid()
    yield
    # One of the app's fork handlers may have seeded it.
    if state and seedings == _seedings and pid != os.getpid():
        _module_s_own.setstate(state)
