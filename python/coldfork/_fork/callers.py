"""Which code is acting: the standard library's, a package's, or the project's own."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator
from types import FrameType, ModuleType

from coldfork import _tasks
from coldfork._fork.inventory import Place

_OURS = os.path.dirname(os.path.dirname(__file__)) + os.sep
_STANDARD = os.path.dirname(os.__file__) + os.sep
_installed_project: tuple[str, ...] = ()


def stack(frame: FrameType | None = None) -> Iterator[FrameType]:
    """From the innermost, as far as the host, and without coldfork's own frames."""
    frame = frame or sys._getframe()
    while frame:
        if not frame.f_code.co_filename.startswith(_OURS):
            yield frame
        elif frame.f_globals["__name__"] == "coldfork._host.lifecycle":
            return
        frame = frame.f_back


def beyond_standard(frame: FrameType | None = None) -> Iterator[FrameType]:
    """Those of them that are not the standard library's."""
    return (it for it in stack(frame) if not is_standard(it.f_code.co_filename))


def outside(*, in_any_thread: bool = False) -> Iterator[FrameType]:
    """Those that have led here. The load has asked for an executor's job, so the main thread's follow."""
    yield from beyond_standard()
    is_asked = in_any_thread or any(map(runs_job, stack()))
    if is_asked and (main := threading.main_thread()) is not threading.current_thread():
        for top in filter(None, _tasks.frames_of([main])):
            yield from beyond_standard(top)


def runs_job(frame: FrameType) -> bool:
    return module_of(frame) == "concurrent.futures.thread"


@functools.cache
def is_standard(file: str) -> bool:
    """Whether it comes with Python, or with coldfork."""
    return file.startswith(("<frozen ", _OURS)) or file.startswith(_STANDARD) and "-packages/" not in file


def is_project_s(file: str) -> bool:
    return file.startswith(_installed_project) or _is_not_installed(file)


@contextlib.contextmanager
def counting_as_project(package: ModuleType | None) -> Iterator[None]:
    """Within, it is the project's even if it has been installed as a library is."""
    global _installed_project
    folders = (os.path.join(it, "") for it in getattr(package, "__path__", ()))
    _installed_project = (*folders, *filter(None, [getattr(package, "__file__", None)]))
    yield
    _installed_project = ()


@functools.cache
def _is_not_installed(file: str) -> bool:
    return not (is_standard(file) or file.startswith("<") or "-packages/" in file)


def module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def name_of(frame: FrameType) -> str:
    return f"{module_of(frame)}.{frame.f_code.co_name}"


def importing() -> FrameType | None:
    """The top level of the innermost module that is being imported."""
    return next((it for it in outside() if it.f_code.co_name == "<module>"), None)


def place() -> Place | None:
    """The innermost line of the project's, which is the one that its author can change."""
    frames = [it for it in outside(in_any_thread=True) if it.f_code.co_filename[:1] != "<"]
    frame = next((it for it in frames if is_project_s(it.f_code.co_filename)), frames[0] if frames else None)
    return frame and Place(frame.f_code.co_filename, frame.f_lineno or 0)
