"""`wsgi.errors`, for a server whose log is a file."""

import io
from typing import Any

from coldfork import _native


class _Log(io.RawIOBase):
    name = "<log>"

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        if text := bytes(data).decode(errors="replace").rstrip():
            _native.log_error(text)
        return len(data)


def log_stream() -> io.TextIOWrapper:
    """A stream that makes an entry in the log of what it holds, at each line break or flush."""
    return io.TextIOWrapper(_Log(), "utf-8", "backslashreplace", line_buffering=True)
