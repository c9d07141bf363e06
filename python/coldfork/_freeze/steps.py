"""The steps of a freeze, in their order."""

import gc
import sys
import warnings
from dataclasses import dataclass
from typing import Literal

from coldfork._freeze import collector, ending, lazy_imports, resources, roots
from coldfork._native import heap


@dataclass(frozen=True)
class Frozen:
    """What a call of `freeze` did."""

    mode: Literal["immortal", "frozen"]
    """`frozen` if no object was made immortal, so that reference counts are still written."""

    permanent_objects: int
    """The containers in the permanent generation, which no collection visits."""

    immortal_objects: int
    """The objects of every kind that this call made immortal."""

    sealed_bytes: int
    """The free space between small frozen objects that this call put out of use."""

    sealed_malloc_bytes: int = 0
    """The same between the large ones, which come from `malloc`."""


def freeze(*, immortal: bool = True) -> Frozen:
    """Freeze every live object. Call it once the program is loaded, just before it forks.

    Garbage is collected first. What is left becomes immortal and joins the permanent generation,
    and the gaps between those objects are filled so that new ones go to new pages. The collector
    stays on or off, and keeps its thresholds. A second call freezes what was made since the first.

    Frozen objects may still be changed, and dropped. But immortality cannot be undone: their memory
    never returns, their weak reference callbacks never run, and their finalizers wait until the
    program exits. So a file that is open now is not closed by dropping it.

    Immortality needs a standard 64-bit build of CPython 3.12 to 3.15. On any other interpreter
    this warns with a `RuntimeWarning` and leaves that step out, as `immortal=False` does.
    """
    if immortal and (refusal := heap.immortal_refusal()):
        warnings.warn(f"{refusal}: reference counts will still be written", RuntimeWarning, stacklevel=2)
        immortal = False
    return take_steps(immortal=immortal, spare_resources=False)


def take_steps(*, immortal: bool, spare_resources: bool) -> Frozen:
    lazy_imports.resolve()
    # The collector does not list the permanent generation, and the program may have filled it.
    gc.unfreeze()
    gc.collect()
    # On 3.12 that has set aside what the interpreter made immortal, which may hold other objects.
    gc.unfreeze()
    immortal_objects = _immortalize(resources.find() if spare_resources else []) if immortal else 0
    ending.prepare()
    collector.count_immortals_as_frozen()
    gc.freeze()
    # A full collection waits for a quarter as many new objects as survived the last one. Collecting
    # the empty generations brings that to zero, and empties the free lists before the gaps are sealed.
    gc.collect()
    return Frozen(
        mode="immortal" if immortal else "frozen",
        permanent_objects=gc.get_freeze_count(),
        immortal_objects=immortal_objects,
        sealed_bytes=heap.seal_pools(),
        sealed_malloc_bytes=heap.seal_malloc(),
    )


def _immortalize(spared: list[object]) -> int:
    held: list[object] = [sys.modules]
    functions = []
    for frame in (frame for top in sys._current_frames().values() for frame in roots.running(top)):
        held.append(frame.f_code)
        if roots.is_function(frame):
            held += roots.variables(frame)
            functions.append(frame)
    return heap.immortalize(held, functions, spared, roots.opaque_types(), roots.members)
