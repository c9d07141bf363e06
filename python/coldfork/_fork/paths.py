"""The paths that a load makes, and those that it finds missing.

What comes before the fork point runs once, and the rest runs in every worker. So the rest must not count on
a path that the first worker has since removed, nor on the lack of one that it has made.
"""

import dataclasses
import os
import weakref
from collections.abc import Iterator
from pathlib import Path
from types import FrameType
from typing import Any

from coldfork._fork import callers
from coldfork._fork.inventory import Act, Deed

# A worker that may be promoted is watched for as long as it serves.
_MOST = 1000
_PROJECT = "the project"


class Paths:
    """Each has an owner: the project as a whole, or one module of a package."""

    def __init__(self) -> None:
        self._made: dict[str, dict[str, Act]] = {}
        self._missed: dict[str, set[str]] = {}
        self._own: list[Act] = []
        self._with_exit_handler: set[str] = set()

    def note_made(self, maker: FrameType, act: Act) -> None:
        if len(made := self._made.setdefault(_owner(maker), {})) < _MOST:
            made.setdefault(act.name, act)

    def note_missed(self, seeker: FrameType, path: str) -> None:
        if len(missed := self._missed.setdefault(_owner(seeker), set())) < _MOST:
            missed.add(path)

    def note_own(self, act: Act) -> None:
        """For a path that is one process's alone for as long as it exists."""
        if len(self._own) >= _MOST:
            self._own = [it for it in self._own if os.path.lexists(it.name)][-_MOST // 2 :]
        self._own.append(act)

    def note_exit_handler(self, registrar: FrameType) -> None:
        self._with_exit_handler.add(_owner(registrar))

    def was_missed(self, path: str) -> bool:
        return any(path in it for it in self._missed.values())

    def may_be_amid_change(self) -> bool:
        """Whether code that is running now has made or missed a path, and so may have more to do with it."""
        return any(_owner(it) in self._made or _owner(it) in self._missed for it in callers.outside())

    def state(self) -> dict[str, bool]:
        """Whether each of them exists now."""
        known = (path for of_owner in (*self._made.values(), *self._missed.values()) for path in of_owner)
        return {path: os.path.lexists(path) for path in known}

    def acts(self) -> Iterator[Act]:
        """It is not known what an exit handler removes, so it may be any path of the same owner's."""
        owners = {*self._with_exit_handler, *self._with_finalizer()}
        made = (it for owner in owners for it in self._made.get(owner, {}).values())
        cleaned = (dataclasses.replace(it, deed=Deed.CLEANED_UP) for it in made)
        return (it for it in (*self._own, *cleaned) if os.path.lexists(it.name))

    def _with_finalizer(self) -> Iterator[str]:
        """The owners of the paths that a `weakref.finalize` is given, or may know."""
        owners = {path: owner for owner, made in self._made.items() for path in made}
        for info in list(weakref.finalize._registry.values()) if owners else ():  # type: ignore[attr-defined]
            if (code := getattr(info.func, "__code__", None)) and callers.is_project_s(code.co_filename):
                yield _PROJECT
            given: tuple[Any, ...] = (*info.args, getattr(info.func, "__self__", None))
            paths = (os.path.abspath(it) for it in given if issubclass(type(it), str | Path))
            yield from filter(None, map(owners.get, paths))


def _owner(frame: FrameType) -> str:
    return _PROJECT if callers.is_project_s(frame.f_code.co_filename) else callers.module_of(frame)
