"""`--lifespan master`: one startup before the freeze, and one shutdown when the master leaves."""

import asyncio
import contextlib
import os
from typing import Any

from coldfork._asgi import loops
from coldfork._asgi.lifespan import DetachedLifespan
from coldfork._asgi.protocol import App
from coldfork._errors import LoadError
from coldfork._fork import explanation
from coldfork._fork.inventory import Socket, Use
from coldfork._fork.survey import Survey
from coldfork._host import hooks


class SharedStartup(hooks.Hooks):
    def __init__(self, app: App, state: dict[str, Any]) -> None:
        self._lifespan = DetachedLifespan(app, state)
        self._pid = os.getpid()

    async def start(self) -> None:
        tasks, survey = loops.other_tasks(), Survey()
        await self._lifespan.start()
        # A transport that has been closed lets go of its socket at the loop's next turn.
        await asyncio.sleep(0.001)
        left = [f"the task {_describe_task(task)}" for task in loops.other_tasks() - tasks]
        sockets = (it for it in survey.descriptors() if isinstance(it, Socket) and it.use is not Use.SENDER)
        left += map(explanation.name, sockets)
        if left:
            await self._lifespan.stop()
            raise LoadError(
                f"the app's startup left {' and '.join(sorted(left))}, which no worker could use\n"
                "help: under --lifespan master, only load data there, and start tasks and connections "
                "at their first use. Or leave the flag out, and each worker runs the startup"
            )
        hooks.register(self)

    def worker_exit(self, worker: hooks.Worker) -> None:
        # After a fork point, each worker has had the startup.
        self.master_exit()

    def master_exit(self) -> None:
        # A worker that has become a master has these hooks too.
        if os.getpid() == self._pid:
            with contextlib.closing(loops.Runner(asyncio.SelectorEventLoop)) as runner:
                runner.run(self._lifespan.stop())


def _describe_task(task: asyncio.Task[Any]) -> str:
    name = getattr(task.get_coro(), "__qualname__", task.get_name())
    frames = task.get_stack(limit=1)
    return f"{name} ({frames[0].f_code.co_filename}:{frames[0].f_lineno})" if frames else name
