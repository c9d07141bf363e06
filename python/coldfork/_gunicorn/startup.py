"""`on_starting` and `when_ready`, which gunicorn calls once in a server's life.

There, whatever they do to the process lasts through every reload. Here a reload starts a new master.
So each is watched as it runs, and one that changed the process runs again in every later master.
"""

import contextlib
import glob
import logging
import os
import sys
import sysconfig
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from coldfork._gunicorn import config
from coldfork._gunicorn.arbiter import Server
from coldfork._gunicorn.notes import Notes

_ONCE = "once"
_AT_EACH_LOAD = "at each load"
# Its threads and children may hold a port or a lock, which the old master has to give up first.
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
        tasks, state = _tasks(), _state(self._server)
        with _calls_outside(hook, self._server.log) as outside:
            hook(self._server)
        if _tasks() - tasks:
            schedule = _AFTER_EACH_RELOAD
        else:
            schedule = _AT_EACH_LOAD if outside or _state(self._server) != state else _ONCE
        with self._notes.edit() as notes:
            notes.setdefault(name, schedule)


def _tasks() -> set[str]:
    """The ids of this process's threads and children."""
    tasks = set(os.listdir("/proc/self/task"))
    for path in glob.glob("/proc/self/task/*/children"):
        with contextlib.suppress(OSError), open(path) as children:
            tasks.update(children.read().split())
    return tasks


def _state(server: Server) -> object:
    """What a hook can change with the standard library alone, in a form that can be compared."""
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    logging_setup = [
        (logger.level, [*logger.filters], [(it, it.formatter, [*it.filters]) for it in logger.handlers])
        for logger in loggers
        if isinstance(logger, logging.Logger) and (logger.level or logger.filters or logger.handlers)
    ]
    variables = [
        (name, id(value), len(value) if isinstance(value, dict | list | set) else None)
        for name, value in (*vars(server).items(), *config.namespace.items())
        if not name.startswith("__")
    ]
    return dict(os.environ), [*sys.path], logging_setup, variables


@contextlib.contextmanager
def _calls_outside(hook: Any, log: Any) -> Iterator[list[str]]:
    """Collects the first file of the app or a library that is called into, other than to log."""
    hook_file = getattr(getattr(hook, "__code__", None), "co_filename", None)
    ours = os.path.dirname(os.path.dirname(__file__)), "<frozen", "<string>"
    standard = sysconfig.get_path("stdlib")
    found: list[str] = []

    def note(frame: FrameType, event: str, _: object) -> None:
        file = frame.f_code.co_filename
        if event != "call" or file == hook_file or file.startswith(ours):
            return
        if file.startswith(standard) and "-packages" not in file or _is_logging(frame, log):
            return
        found.append(file)
        sys.setprofile(previous)

    previous = sys.getprofile()
    sys.setprofile(note)
    try:
        yield found
    finally:
        sys.setprofile(previous)


def _is_logging(frame: FrameType | None, log: Any) -> bool:
    while frame:
        code = frame.f_code
        if code.co_name == "_log" and code.co_filename == logging.__file__:
            return True
        if code.co_varnames[:1] == ("self",) and frame.f_locals.get("self") is log:
            return True
        frame = frame.f_back
    return False
