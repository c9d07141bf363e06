"""`multiprocessing`: its default start method, and the server that forks for it from 3.14 on."""

import os
from collections.abc import Sequence
from typing import Any

from coldfork._run.imports import after_import
from coldfork._run.settings import PACKAGE_HOME, Settings

_FORK_SERVER = "multiprocessing.forkserver import main"
_SPAWNED_CHILD = "multiprocessing.spawn import spawn_main"


class Multiprocessing:
    def __init__(self, settings: Settings) -> None:
        self.has_fork_server = False
        self.has_spawned = False
        self._settings = settings
        after_import("multiprocessing.util", self._watch_new_interpreters)
        if settings.start_method:
            after_import("multiprocessing", self._set_default)

    def _set_default(self, multiprocessing: Any) -> None:
        """After `set_start_method`, the program's own call of it would fail."""
        chosen = multiprocessing.get_context(self._settings.start_method)
        multiprocessing.context._default_context._default_context = chosen

    def _watch_new_interpreters(self, util: Any) -> None:
        plain_spawn = util.spawnv_passfds

        def spawnv_passfds(path: Any, arguments: Sequence[Any], passfds: Sequence[int]) -> Any:
            arguments = list(arguments)
            if "-c" in arguments:
                code = arguments.index("-c") + 1
                self.has_spawned |= _SPAWNED_CHILD in os.fsdecode(arguments[code])
                if _FORK_SERVER in os.fsdecode(arguments[code]):
                    self.has_fork_server = True
                    arguments[code] = self._prelude() + os.fsdecode(arguments[code])
            return plain_spawn(path, arguments, passfds)

        util.spawnv_passfds = spawnv_passfds

    def _prelude(self) -> str:
        return (
            f"import sys; sys.path.append({PACKAGE_HOME!a}); import coldfork._run.program; sys.path.pop(); "
            f"coldfork._run.program.start_fork_server({self._settings.encode()!r}); "
        )
