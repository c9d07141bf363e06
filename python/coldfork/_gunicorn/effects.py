"""Watching a hook, to learn what it does to its process."""

import contextlib
import gc
import glob
import logging
import os
import resource
import signal
import socket
import sys
import sysconfig
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from coldfork._gunicorn import config
from coldfork._gunicorn.arbiter import Server


def claims() -> set[str]:
    """This process's threads, children and file locks: what two masters should not both have."""
    found = set(os.listdir("/proc/self/task"))
    for path in glob.glob("/proc/self/task/*/children"):
        with contextlib.suppress(OSError), open(path) as children:
            found.update(children.read().split())
    for path in glob.glob("/proc/self/fdinfo/*"):
        with contextlib.suppress(OSError), open(path) as facts:
            found.update(path for line in facts if line.startswith("lock:"))
    return found


def state(server: Server) -> object:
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
    with open("/proc/self/status") as status:
        umask = [line for line in status if line.startswith("Umask:")]
    limits = [resource.getrlimit(it) for name, it in vars(resource).items() if name.startswith("RLIMIT_")]
    process = dict(os.environ), os.getcwd(), umask, limits, os.nice(0), os.sched_getaffinity(0)
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    interpreter = [*sys.path], sys.getrecursionlimit(), gc.get_threshold(), socket.getdefaulttimeout()
    return process, handlers, interpreter, logging_setup, variables


@contextlib.contextmanager
def first_call(is_wanted: Callable[[FrameType], bool]) -> Iterator[list[str]]:
    """Collects the module of the first function to be called that `is_wanted`."""
    found: list[str] = []

    def note(frame: FrameType, event: str, _: object) -> None:
        if event == "call" and is_wanted(frame):
            found.append(frame.f_globals.get("__name__", ""))
            sys.setprofile(previous)

    previous = sys.getprofile()
    sys.setprofile(note)
    try:
        yield found
    finally:
        sys.setprofile(previous)


def is_outside(hook: Any, log: Any) -> Callable[[FrameType], bool]:
    """Tells the calls into the app or a library, other than to log."""
    hook_file = getattr(getattr(hook, "__code__", None), "co_filename", None)
    ours = os.path.dirname(os.path.dirname(__file__)), "<frozen", "<string>"
    standard = sysconfig.get_path("stdlib")

    def test(frame: FrameType) -> bool:
        file = frame.f_code.co_filename
        is_standard = file.startswith(standard) and "-packages" not in file
        return not (file == hook_file or file.startswith(ours) or is_standard or _is_logging(frame, log))

    return test


def _is_logging(frame: FrameType | None, log: Any) -> bool:
    while frame:
        code = frame.f_code
        if code.co_name == "_log" and code.co_filename == logging.__file__:
            return True
        if code.co_varnames[:1] == ("self",) and frame.f_locals.get("self") is log:
            return True
        frame = frame.f_back
    return False
