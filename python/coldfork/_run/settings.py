"""The flags of `coldfork run`, and how they reach the command's interpreter."""

import contextlib
import os
from collections.abc import Mapping

# `startup/sitecustomize.py` reads it, and cannot import its name from here.
_VARIABLE = "_COLDFORK_RUN"
_STARTUP = os.path.join(os.path.dirname(os.path.abspath(__file__)), "startup")
PACKAGE_HOME = os.path.dirname(os.path.dirname(os.path.dirname(_STARTUP)))


class Settings:
    def __init__(self, mode: str, preload: list[str], start_method: str | None, verbose: bool) -> None:
        self.mode, self.preload, self.start_method, self.verbose = mode, preload, start_method, verbose

    def encode(self) -> str:
        """`coldfork inspect` reads it too."""
        return ascii((self.mode, self.preload, self.start_method, self.verbose))

    @classmethod
    def decode(cls, text: str) -> "Settings":
        """`ast` is slow to import, and whoever can give this text can also set PYTHONPATH."""
        return cls(*eval(text, {}))

    def added_to(self, environment: Mapping[str, str]) -> dict[str, str]:
        """The environment in which an interpreter takes these settings, if it has this process's pid."""
        path = os.pathsep.join(filter(None, [_STARTUP, environment.get("PYTHONPATH")]))
        return {**environment, "PYTHONPATH": path, _VARIABLE: f"{os.getpid()} {self.encode()}"}


def say(line: str) -> None:
    """The program may have replaced `sys.stderr`, or closed it."""
    with contextlib.suppress(OSError):
        os.write(2, f"coldfork: {line}\n".encode(errors="backslashreplace"))
