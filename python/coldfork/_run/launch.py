"""Becoming the command."""

import errno
import os
import signal
import sys

from coldfork._run.command import obstacle
from coldfork._run.settings import Settings, say


def launch(command: list[str], mode: str, preload: list[str], start_method: str | None, verbose: bool) -> int:
    """Returns only if the command cannot be run, with the status that a shell would give."""
    name, *arguments = command
    # Not `shutil.which`, whose module imports every compressor.
    on_path = (os.path.join(folder, name) for folder in os.get_exec_path())
    path = name if os.sep in name else next(filter(_is_executable, on_path), None)
    if not (path and os.path.exists(path)):
        return _refuse(name, "there is no such command", 127)
    if not _is_executable(path):
        return _refuse(name, "it is not an executable file", 126)
    if reason := obstacle(path, arguments):
        say(f"nothing was frozen: {reason}")
    # This interpreter ignores them, and an exec would pass that on.
    for ignored in signal.SIGPIPE, signal.SIGXFSZ:
        signal.signal(ignored, signal.SIG_DFL)
    settings = Settings(mode, preload, start_method, verbose)
    try:
        os.execve(path, command, settings.added_to(_first_environment()))
    except OSError as error:
        missing = error.errno == errno.ENOENT
        return _refuse(name, "its interpreter is missing" if missing else os.strerror(error.errno or 0), 126)


def _is_executable(path: str) -> bool:
    return os.path.isfile(path) and os.access(path, os.X_OK)


def _first_environment() -> dict[str, str]:
    """As it was before this interpreter started, which may have set LC_CTYPE."""
    try:
        with open("/proc/self/environ", "rb") as block:
            pairs = [entry.partition("=") for entry in os.fsdecode(block.read()).split("\0")]
    except OSError:
        return dict(os.environ)
    return {name: value for name, _, value in pairs if name}


def _refuse(name: str, cause: str, status: int) -> int:
    print(f"error: cannot run {name!r}: {cause}", file=sys.stderr)
    if os.path.isfile(name) and name.endswith(".py"):
        print(f"  help: name its interpreter too: coldfork run -- python {name}", file=sys.stderr)
    return status
