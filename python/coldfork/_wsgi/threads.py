"""A worker's app threads. The first is the main thread, which imported the app."""

import contextvars
import sys
import threading
import warnings
from collections.abc import Callable

from coldfork._host import refork, thread_state


def start_others(loops: list[Callable[[], None]]) -> list[threading.Thread]:
    """Start a thread for each loop but the first."""
    # The app's own threads inherit `daemon`, and have to be waited for at exit.
    threads = [
        threading.Thread(target=contextvars.Context().run, args=[loop], name=f"coldfork-{n}", daemon=False)
        for n, loop in enumerate(loops[1:], 1)
    ]
    for thread in threads:
        thread.start()
    return threads


def run_first(loop: Callable[[], None], others: list[threading.Thread]) -> None:
    """Run `loop` on this thread, then wait for the others."""
    if others:
        # With the import's context variables, threads would share what is meant for one, such as
        # Django's cache clients, or the `g` and the database session of a Flask context.
        contextvars.Context().run(loop)
    elif refork.is_enabled():
        thread_state.request_context().run(loop)
    else:
        loop()
    for thread in others:
        thread.join()


def provide_event_loop() -> None:
    """Give `asyncio.get_event_loop` an answer on this thread, as a fork makes it forget its own."""
    if asyncio := sys.modules.get("asyncio"):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)
                asyncio.get_event_loop()
        except RuntimeError:
            asyncio.set_event_loop(asyncio.new_event_loop())
