"""Telling, before a command runs, whether its interpreter will find our `sitecustomize`."""

import os
import re
from collections.abc import Sequence

_INTERPRETER = re.compile(r"(python|pypy)[\d.]*[a-z]*(-\w+)?")
# pip starts a script with the first of these if its interpreter's path is long. The others are shims.
_SHELL_THAT_EXECS = re.compile(rb"^'''exec' .*python|^exec .*\b(pyenv|asdf)\b.* exec ", re.MULTILINE)
_HEAD_BYTES = 1024


def obstacle(path: str, arguments: Sequence[str]) -> str | None:
    """Why the heap of this program cannot be frozen, or `None`."""
    name, head = os.path.basename(path), _head(path)
    if _SHELL_THAT_EXECS.search(head):
        return None
    words = [path, *arguments]
    if head.startswith(b"#!") and not _INTERPRETER.fullmatch(name):
        words = [*os.fsdecode(head[2:].partition(b"\n")[0]).split(), *words]
    if os.path.basename(words[0]) == "env":
        words = _after_env(words[1:]) or words
    if not any(_INTERPRETER.fullmatch(os.path.basename(it)) for it in (words[0], os.path.realpath(words[0]))):
        return f"{name!r} is not Python. A Python program that it execs can still be"
    if flag := _isolating_flag(words[1:]):
        return f"Python's -{flag} keeps coldfork out. Leave it off, or call coldfork.freeze() in the program"
    return None


def _head(path: str) -> bytes:
    try:
        with open(path, "rb") as program:
            return program.read(_HEAD_BYTES)
    except OSError:
        return b""


def _after_env(words: list[str]) -> list[str]:
    """The command that `env` runs, unless it is told something that could undo our environment."""
    while words and (words[0] == "-S" or re.match(r"(?!PYTHONPATH=)\w+=", words[0])):
        words = words[1:]
    return words


def _isolating_flag(arguments: Sequence[str]) -> str | None:
    """-E and -I ignore PYTHONPATH, and -S imports no `sitecustomize`."""
    words = iter(arguments)
    for word in words:
        flags = re.fullmatch(r"-([^-cmWX]*)(?:([cmWX])(.*))?", word, re.DOTALL)
        if not flags or word == "-":
            break
        plain, with_value, value = flags.groups()
        if isolating := re.search("[EIS]", plain):
            return isolating[0]
        if with_value in ("c", "m"):
            break
        if with_value and not value:
            next(words, None)
    return None
