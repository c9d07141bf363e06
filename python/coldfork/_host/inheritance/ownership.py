"""What the load made belongs to the master, which ends it once, with its generation.

Otherwise the first worker to leave would delete a temporary folder, or end a child process, that the
others still use.
"""

import atexit
import contextlib
import functools
import os
import sys
import weakref
from collections.abc import Callable
from typing import Any

from coldfork import _native
from coldfork._host.load import describe

TEMPORARY_FILES = "tempfile._TemporaryFileCloser"

_DESTROYERS = {
    "rmtree", "remove", "unlink", "rmdir", "removedirs", "kill", "killpg",
    "Path.unlink", "Path.rmdir", "SharedMemory.unlink",
    "TemporaryDirectory.cleanup", "TemporaryDirectory._cleanup",
    "BaseProcess.terminate", "BaseProcess.kill", "BaseProcess.join",
}  # fmt: skip
_MOST_NAMES_IN_CLEANER = 8

_register_at_exit, _unregister_at_exit = atexit.register, atexit.unregister
_is_loading = False
_endings: list[Callable[[], object]] = []
_inherited: list[object] = []
# The exit handlers that a worker has registered and that only destroy something.
_destroyers: list[Any] = []


def watch_load() -> None:
    """From now until `claim`, an exit handler that only destroys something is kept for the master."""
    global _is_loading
    _is_loading = True
    atexit.register, atexit.unregister = _register, _unregister


def watch_worker() -> None:
    """Call in a new worker that may be promoted."""
    _destroyers.clear()
    atexit.register, atexit.unregister = _register, _unregister


def destroyers() -> list[Any]:
    """What this worker will destroy as it leaves, as partial calls. Each fork of it would do the same."""
    finalizers = list(weakref.finalize._registry.values())  # type: ignore[attr-defined]
    due = (it for it in finalizers if it.atexit and _only_destroys(it.func))
    return [*_destroyers, *(functools.partial(it.func, *it.args) for it in due)]


def _register(function: Any, /, *arguments: Any, **keywords: Any) -> Any:
    if _only_destroys(function):
        handler = functools.partial(function, *arguments, **keywords)
        if _is_loading:
            _endings.append(handler)
            return function
        _destroyers.append(handler)
    return _register_at_exit(function, *arguments, **keywords)


def _unregister(function: Any, /) -> None:
    for handlers in _endings, _destroyers:
        handlers[:] = [it for it in handlers if getattr(it, "func", None) != function]
    _unregister_at_exit(function)


def _only_destroys(function: Any) -> bool:
    while isinstance(function, functools.partial):
        function = function.func
    if str(getattr(function, "__module__", "")).partition(".")[0] in sys.stdlib_module_names:
        return getattr(getattr(function, "__func__", function), "__qualname__", None) in _DESTROYERS
    code = getattr(function, "__code__", None)
    if code is None or len(code.co_names) > _MOST_NAMES_IN_CLEANER or "getpid" in code.co_names:
        return False
    verbs = {"rmtree", "cleanup", "unlink", "remove"} if code.co_name == "<lambda>" else {"rmtree"}
    is_folder = any(
        type(function.__globals__.get(it)).__name__ == "TemporaryDirectory" for it in code.co_names
    )
    return is_folder or not verbs.isdisjoint(code.co_names)


def claim(temporary_files: list[Any]) -> None:
    """Take over the finalizers that exist now, so that no process that is forked later runs them."""
    global _is_loading
    _is_loading = False
    if atexit.register is _register:
        atexit.register, atexit.unregister = _register_at_exit, _unregister_at_exit
    for finalizer, info in list(weakref.finalize._registry.items()):  # type: ignore[attr-defined]
        if info.atexit:
            info.atexit = False
            _endings.append(finalizer)
            # Any other must still run if a worker drops the object: it may be clearing a cache.
            if _only_destroys(info.func):
                info.func = functools.partial(_only_in, os.getpid(), info.func)
    for closer in temporary_files:
        if closer.delete and not getattr(closer, "cleanup_called", closer.close_called):
            closer.delete = False
            _endings.append(functools.partial(os.unlink, closer.name))


def _only_in(pid: int, function: Callable[..., object], /, *arguments: object, **keywords: object) -> None:
    if os.getpid() == pid:
        function(*arguments, **keywords)


def disown() -> None:
    """Call in a new worker. It does what `multiprocessing` does in a child of its own."""
    global _endings
    # Freeing the list would write to the pages of all that it holds.
    _inherited.append(_endings)
    _endings = []
    if process := sys.modules.get("multiprocessing.process"):
        process._children.clear()
    if util := sys.modules.get("multiprocessing.util"):
        util._finalizer_registry.clear()
        util._run_after_forkers()
    # Only its parent can use a fork server.
    if (module := sys.modules.get("multiprocessing.forkserver")) and module._forkserver._forkserver_pid:
        server = module._forkserver
        os.close(server._forkserver_alive_fd)
        server._forkserver_pid = server._forkserver_address = server._forkserver_alive_fd = None


def end() -> None:
    """Call as the master leaves. The newest goes first, as at any exit."""
    if util := sys.modules.get("multiprocessing.util"):
        # Their ending waits for each child that is not a daemon, so it comes last.
        _endings.insert(0, util._exit_function)
    while _endings:
        try:
            with contextlib.suppress(FileNotFoundError):
                _endings.pop()()
        except Exception as error:
            _native.log_error(f"a finalizer failed in the master\n{describe(error)}")
