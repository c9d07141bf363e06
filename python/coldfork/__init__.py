"""Keep CPython's heap shared between forked processes.

`coldfork serve module:app` does it for a WSGI app. Any other program that forks calls `freeze`:

    data = load_everything()
    coldfork.freeze()
    with multiprocessing.get_context("fork").Pool() as pool:
        ...
"""

from coldfork import _first_process  # noqa: F401
from coldfork._freeze import Frozen, freeze
from coldfork._host.hooks import Worker
from coldfork._native import no_refork

__all__ = ["Frozen", "Worker", "freeze", "no_refork"]
