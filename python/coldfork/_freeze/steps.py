"""The steps of a freeze."""

import gc

from coldfork._freeze import collector, plain, roots
from coldfork._native import heap


def collect() -> None:
    """Leave no garbage, and no container that the collector does not list."""
    heap.reveal()
    # The program may have filled the permanent generation.
    gc.unfreeze()
    gc.collect()
    # On 3.12 that has set aside what the interpreter made immortal, which may hold other objects.
    gc.unfreeze()


def immortalize(caution: plain.Caution | None) -> int:
    held, functions = roots.held()
    return heap.immortalize(held, functions, roots.opaque_types(), roots.members, caution)


def conclude() -> tuple[int, int]:
    """Returns the bytes that it has sealed, of the pools and of `malloc`."""
    collector.count_immortals_as_frozen()
    gc.freeze()
    # A full collection waits for a quarter as many new objects as survived the last one. Collecting
    # the empty generations brings that to zero, and empties the free lists before the gaps are sealed.
    gc.collect()
    return heap.seal_pools(), heap.seal_malloc()
