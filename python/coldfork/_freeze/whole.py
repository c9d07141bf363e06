"""`coldfork.freeze`, which takes the steps in their order."""

import gc
import warnings
from dataclasses import dataclass
from typing import Literal

from coldfork._freeze import ending, lazy_imports, plain, steps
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


def freeze(*, immortal: bool = True, midway: bool = False) -> Frozen:
    """Freeze every live object. Call it once the program is loaded, just before it forks.

    Garbage is collected first. What is left becomes immortal and joins the permanent generation,
    and the gaps between those objects are filled so that new ones go to new pages. The collector
    stays on or off, and keeps its thresholds. A second call freezes what was made since the first.

    Frozen objects may still be changed, and dropped. But immortality cannot be undone: their memory
    never returns, their weak reference callbacks never run, and their finalizers wait until the
    program exits. So a file that is open now is not closed by dropping it.

    A load that is `midway` has yet to drop its temporary objects. So of what no finished module holds,
    only plain data becomes immortal. A call from within an import is always midway.

    Immortality needs a standard 64-bit build of CPython 3.12 to 3.15. On any other interpreter
    this warns with a `RuntimeWarning` and leaves that step out, as `immortal=False` does.
    """
    if immortal and (refusal := heap.immortal_refusal()):
        warnings.warn(f"{refusal}: reference counts will still be written", RuntimeWarning, stacklevel=2)
        immortal = False
    midway = midway or bool(plain.unfinished_modules())
    # An import that is done out of its turn may find another half done.
    if not midway:
        lazy_imports.resolve()
    steps.collect()
    made = steps.immortalize(plain.midway() if midway else None) if immortal else 0
    ending.prepare()
    sealed = steps.conclude()
    return Frozen("immortal" if immortal else "frozen", gc.get_freeze_count(), made, *sealed)
