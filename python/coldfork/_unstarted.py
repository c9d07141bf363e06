"""Before 3.13.4, a fork marks every other `Thread` as ended, even one that has yet to start."""

import threading


def revive_threads() -> None:
    """Call in a child, so that those can be started."""
    for thread in list(threading._dangling):  # type: ignore[attr-defined]
        if not thread._started.is_set():
            if hasattr(thread, "_is_stopped"):
                thread._is_stopped = False
            elif hasattr(thread, "_handle") and thread._handle.is_done():
                thread._handle = type(thread._handle)()
