"""What happens in the command's interpreter, before its first line and at its exit."""

import atexit
import contextlib
import functools
import gc
import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

from coldfork._run.command import obstacle
from coldfork._run.forks import Freezer
from coldfork._run.multiprocess import Multiprocessing
from coldfork._run.settings import Settings, say
from coldfork._uvicorn.launcher import Launcher

_FREEZING_MODES = "frozen", "immortal"


def start(encoded: str) -> None:
    settings = Settings.decode(encoded)
    freezer, multiprocessing, pid = Freezer(settings), Multiprocessing(settings), os.getpid()

    def explain_if_unfrozen() -> None:
        if freezer.freezes or multiprocessing.has_fork_server or uvicorn.has_served:
            return
        if os.getpid() != pid or freezer.unshared.has_seen_c_fork:
            # This is for a fork from C that has run Python's handlers, and so has passed for `subprocess`.
            freezer.unshared.report_c_fork()
        elif multiprocessing.has_spawned:
            say("nothing was frozen: multiprocessing used its spawn method, whose children share no heap")
        else:
            say("nothing was frozen: the command ended without forking")

    if settings.mode in _FREEZING_MODES:
        freezer.wrap_fork()
        freezer.unshared.watch_forks()
        uvicorn = Launcher(settings.mode)
        atexit.register(explain_if_unfrozen)
    _set_collector(settings)
    _follow_exec(settings)
    _preload(settings.preload)


def start_fork_server(encoded: str) -> None:
    """The server learns the program's `sys.path` later, so its preloading waits for the first fork."""
    settings = Settings.decode(encoded)
    Multiprocessing(settings)
    _set_collector(settings)
    if settings.mode in _FREEZING_MODES:
        Freezer(settings).wrap_fork(prepare=functools.cache(lambda: _preload(settings.preload)))


def _set_collector(settings: Settings) -> None:
    """In the other modes it stays on: unlike a master, the program may never fork, or go on working."""
    if settings.mode == "disabled":
        gc.disable()
        # Unlike `disable`, this outlasts a library's `gc.enable()`.
        gc.set_threshold(0)


def _follow_exec(settings: Settings) -> None:
    """A launcher such as `opentelemetry-instrument` becomes the real program, which is still the command."""
    plain_execv, plain_execve, pid = os.execv, os.execve, os.getpid()

    def is_still_the_command(path: Any, argv: Sequence[Any]) -> bool:
        if os.getpid() != pid or isinstance(path, int):
            return False
        return os.path.isfile(path) and not obstacle(os.fsdecode(path), list(map(os.fsdecode, argv[1:])))

    @functools.wraps(plain_execve)
    def execve(path: Any, argv: Any, env: Mapping[Any, Any]) -> NoReturn:
        if is_still_the_command(path, argv):
            env = settings.added_to({os.fsdecode(name): os.fsdecode(value) for name, value in env.items()})
        plain_execve(path, argv, env)

    @functools.wraps(plain_execv)
    def execv(path: Any, argv: Any, /) -> NoReturn:
        if is_still_the_command(path, argv):
            plain_execve(path, argv, settings.added_to(os.environ))
        plain_execv(path, argv)

    os.execv, os.execve = execv, execve
    if plain_execve in os.supports_fd:
        os.supports_fd.add(execve)


def _preload(modules: list[str]) -> None:
    """Python has yet to put the script's folder on `sys.path`, and a tool like Celery the current one."""
    if not modules:
        return
    script = [os.path.dirname(os.path.realpath(sys.argv[0]))] if os.path.isfile(sys.argv[0]) else []
    folders = [*script, os.getcwd()]
    sys.path[:0] = folders
    for module in modules:
        try:
            __import__(module)
        except BaseException as error:
            _fail(module, error)
    for folder in folders:
        with contextlib.suppress(ValueError):
            sys.path.remove(folder)


def _fail(module: str, error: BaseException) -> NoReturn:
    """`site` would print an exception, and run the command all the same."""
    import traceback

    if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
        cause = f"{error}\n  help: it is looked for beside the script, in this folder, and on sys.path"
    else:
        traceback.print_exception(type(error), error, error.__traceback__ and error.__traceback__.tb_next)
        cause = "its import failed"
    print(f"error: cannot preload {module!r}: {cause}", file=sys.stderr, flush=True)
    sys.stdout.flush()
    os._exit(1)
