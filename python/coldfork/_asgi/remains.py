"""What an app's shutdown leaves on a worker's event loop, which the next startup would not bring back."""

import asyncio
from typing import Any

from coldfork._asgi import loops

# The seconds that a request's background tasks have to finish.
_PATIENCE = 2.0


async def started_tasks() -> set[str]:
    """Call after the startup."""
    # Its tasks may not have begun their own yet.
    await asyncio.sleep(0)
    return set(map(_name, loops.other_tasks()))


async def describe(started: set[str]) -> list[str]:
    """Call after the shutdown, before the loop closes. `started` names the startup's tasks."""
    late = {task for task in loops.other_tasks() if _name(task) not in started}
    if late:
        _, late = await asyncio.wait(late, timeout=_PATIENCE)
    # Connections are counted next, and a closed transport lets go of its socket at the loop's next turn.
    await asyncio.sleep(0.001)
    return sorted({f"the task {_name(task)}" for task in late})


def _name(task: asyncio.Task[Any]) -> str:
    return str(getattr(task.get_coro(), "__qualname__", task.get_name()))
