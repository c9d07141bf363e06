"""Letting an ASGI app learn that its worker drains, in the ways that it would under uvicorn.

ASGI has no message for that, so a stream that never ends would hold a stop up. Libraries such as
sse-starlette therefore look at uvicorn's server, which they find through its handler for TERM or by
patching that handler. An app may also put a handler of its own in front of it, in its startup.
"""

import _thread
import contextlib
import os
import signal
import sys
from types import FrameType

from coldfork._host import signals
from coldfork._uvicorn import options


class Stop:
    """Stands where uvicorn's `Server` would, from before the app's startup until it has drained."""

    def __init__(self) -> None:
        # As on that class, whose `handle_exit` may be called on this.
        self.should_exit = self.force_exit = False
        self._captured_signals: list[int] = []
        self._pid = os.getpid()
        self._was_delivered = False
        self._before = signal.signal(signal.SIGTERM, self.handle_exit) or signal.SIG_DFL
        os.register_at_fork(after_in_child=lambda: self.withdraw() if signals.is_in_app_s_fork() else None)

    def resume(self) -> "Stop":
        """Call in each worker that serves with it, which may be a fork of the one that made it."""
        self._pid = os.getpid()
        return self

    def handle_exit(self, number: int, frame: FrameType | None) -> None:
        if os.getpid() != self._pid:
            # A child of the app's was told to end as soon as it was forked.
            signal.signal(signal.SIGTERM, self._before)
            signal.raise_signal(number)
        elif not self.should_exit:
            if uvicorn := sys.modules.get("uvicorn.server"):
                uvicorn.Server.handle_exit(self, signal.SIGTERM, frame)
            self.should_exit = True

    def announce(self) -> None:
        """Call on the event loop, when the drain begins."""
        self.handle_exit(signal.SIGTERM, None)
        # Otherwise the app's handler waits for the drain's end, as any other does.
        if options.is_in_use and callable(signal.getsignal(signal.SIGTERM)):
            self._was_delivered = True
            with contextlib.suppress(SystemExit, KeyboardInterrupt):
                # This also wakes the loop, for a handler that was added there.
                _thread.interrupt_main(signal.SIGTERM)

    def withdraw(self) -> None:
        """Put the import's handler back, unless one from the startup has yet to run."""
        if self._was_delivered or signal.getsignal(signal.SIGTERM) == self.handle_exit:
            self._was_delivered = False
            signal.signal(signal.SIGTERM, self._before)
