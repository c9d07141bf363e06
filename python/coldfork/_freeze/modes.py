"""What each `--mode` of `coldfork serve` does with the collector, on the way from the load to a worker."""

import gc

from coldfork import _native
from coldfork._freeze import collector, hot_code
from coldfork._freeze.whole import freeze


class Mode:
    def __init__(self, name: str) -> None:
        """Call before the app is imported."""
        if name == "immortal" and (refusal := _native.heap.immortal_refusal()):
            _native.log_warning(f"{refusal}: falling back to --mode frozen")
            name = "frozen"
        self.name = name
        self.freezes = name in ("frozen", "immortal")
        self._timer: _native.CollectionTimer | None = None
        if name != "enabled":
            gc.disable()
        if name == "disabled":
            self.after_load()

    def freeze(self, *, is_warm: bool, midway: bool) -> None:
        """A process `is_warm` once it has answered requests, and so knows which code they run."""
        if is_warm and self.name == "immortal":
            hot_code.gather()
        if self.freezes:
            collector.tune()
            frozen = freeze(immortal=self.name == "immortal", midway=midway)
            _native.log_freeze(frozen.mode, frozen.permanent_objects, frozen.immortal_objects)
        self.after_load()

    def after_load(self) -> None:
        """In a master too, whose threads may make garbage. No collection visits what is frozen."""
        if self.freezes:
            gc.enable()
        elif self.name == "disabled":
            # Unlike `disable`, this outlasts a library's `gc.enable()`.
            gc.set_threshold(0)

    def time_collections(self) -> _native.CollectionTimer:
        """Call in each new worker. A master that was once a worker has a timer of its own."""
        if self._timer in gc.callbacks:
            gc.callbacks.remove(self._timer)
        self._timer = _native.CollectionTimer()
        gc.callbacks.append(self._timer)
        return self._timer
