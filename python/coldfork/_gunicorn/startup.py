"""`on_starting` and `when_ready`, which gunicorn calls once in a server's life.

There, whatever they do to the process lasts through every reload. Here a reload starts a new master.
So each is watched as it runs, and one that changed the process runs again in every later master.
"""

from collections.abc import Callable

from coldfork._gunicorn import effects
from coldfork._gunicorn.arbiter import Server
from coldfork._gunicorn.notes import Notes

_ONCE = "once"
_AT_EACH_LOAD = "at each load"
# It holds a lock, or its threads and children may, which the old master has to give up first.
_AFTER_EACH_RELOAD = "after each reload"


class Startup:
    def __init__(self, server: Server, notes: Notes, generation: int) -> None:
        self._server = server
        self._notes = notes
        self._is_first = generation == 1
        self._waiting: list[str] = []

    def run(self, name: str) -> None:
        """Call the hook now, later or not at all."""
        hook = getattr(self._server.cfg, name)
        if hook is None:
            return
        with self._notes.edit() as notes:
            schedule = notes.get(name, _AT_EACH_LOAD)
        if schedule == _AFTER_EACH_RELOAD:
            self._waiting.append(name)
        elif schedule == _AT_EACH_LOAD:
            self._call(name, hook)

    def run_waiting(self) -> None:
        while self._waiting:
            name = self._waiting.pop(0)
            self._call(name, getattr(self._server.cfg, name))

    def _call(self, name: str, hook: Callable[[Server], object]) -> None:
        if not self._is_first:
            self._server.log.info("running %s again, as what it set up ends with the old master", name)
        claims, state = effects.claims(), effects.state(self._server)
        with effects.first_call(effects.is_outside(hook, self._server.log)) as outside:
            hook(self._server)
        if effects.claims() - claims:
            schedule = _AFTER_EACH_RELOAD
        else:
            schedule = _AT_EACH_LOAD if outside or effects.state(self._server) != state else _ONCE
        with self._notes.edit() as notes:
            notes.setdefault(name, schedule)
