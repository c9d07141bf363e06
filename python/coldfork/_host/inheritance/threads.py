"""The Python threads that a fork leaves behind, and that a worker might miss."""

import re
import sys
import threading
from types import FrameType

# Modules, by the start of their names, whose threads no worker misses.
_NOT_MISSED = (
    # These notice the fork, and start another thread.
    *("elasticapm.", "multiprocessing.queues.", "opentelemetry.sdk.", "pymongo.", "raven.", "sentry_sdk."),
    # These read a pipe or a socket, which workers reach as well in the master.
    *("logging.handlers.", "loguru.", "socketserver."),
    # This only refreshes a slow progress bar.
    "tqdm.",
)


def others() -> list[threading.Thread]:
    return [it for it in threading.enumerate() if it is not threading.current_thread() and it.native_id]


def of_python() -> list[str]:
    frames = sys._current_frames()
    return [
        thread.name
        for thread in others()
        if type(thread).__name__ != "_DummyThread"
        and not _origin(thread).startswith(_NOT_MISSED)
        and not _is_serving(frames.get(thread.ident or 0))
    ]


def awaited_at_exit() -> list[threading.Thread]:
    """Those that are not daemons, but for the executors', which the exit itself tells to end."""
    return [it for it in others() if not it.daemon and not _origin(it).startswith("concurrent.futures.")]


def _origin(thread: threading.Thread) -> str:
    """The module of what it was started to run. Its stack would mislead: tracers wrap every thread."""
    work = getattr(thread, "_target", None) or getattr(thread, "function", None) or type(thread)
    return f"{getattr(work, '__module__', None)}."


def _is_serving(frame: FrameType | None) -> bool:
    while frame and frame.f_code.co_name != "serve_forever":
        frame = frame.f_back
    return frame is not None


def not_restarted(names: list[str]) -> list[str]:
    """Those of the master's threads for which this worker has no counterpart."""
    running = {re.sub(r"\d+", "", thread.name) for thread in others()}
    return [name for name in names if re.sub(r"\d+", "", name) not in running]
