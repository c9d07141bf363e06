"""Errors as text for the log."""

import importlib
import os
import traceback


class LoadError(Exception):
    """A mistake in a name, which a traceback would not help to find."""


class Stopped(SystemExit):
    """A stop signal has come during the load."""


def describe(error: BaseException) -> str:
    """The traceback of `error`, without the frames that only led into the app."""
    if isinstance(error, LoadError):
        return str(error)
    ours = os.path.dirname(__file__) + os.sep, os.path.dirname(importlib.__file__), "<frozen importlib"
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename.startswith(ours):
        frames = frames.tb_next
    return printable("".join(traceback.format_exception(type(error), error, frames)).rstrip())


def printable(text: str) -> str:
    """The extension takes only UTF-8, and a path or a message may have a lone surrogate."""
    return text.encode(errors="backslashreplace").decode()
