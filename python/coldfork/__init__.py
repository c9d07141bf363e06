"""Keep CPython's heap shared between forked processes.

`coldfork serve module:app` does it for a WSGI app. Any other program that forks calls `freeze`:

    data = load_everything()
    coldfork.freeze()
    with multiprocessing.get_context("fork").Pool() as pool:
        ...
"""

from coldfork import _first_process  # noqa: F401
from coldfork._native import no_refork

# Not `typing`'s, which is slow to import.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from coldfork._freeze.whole import Frozen, freeze
    from coldfork._host.hooks import Worker

__all__ = ["Frozen", "Worker", "freeze", "no_refork"]

# The supervisor and most commands need none of these, which are most of the time that a start takes.
_HOMES = {"Frozen": "_freeze.whole", "freeze": "_freeze.whole", "Worker": "_host.hooks"}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'coldfork' has no attribute {name!r}")
        return getattr(__import__(f"coldfork.{_HOMES[name]}", fromlist=[name]), name)

    def __dir__() -> list[str]:
        return [*globals(), *_HOMES]
