"""What one master has to tell the next. gunicorn has one for a server's whole life."""

import contextlib
import fcntl
import json
import os
from collections.abc import Iterator
from typing import Any


class Notes:
    """A JSON object, in a file that all the masters of a server share."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def read(self) -> dict[str, Any]:
        with self._locked() as text:
            notes: dict[str, Any] = json.loads(text or "{}")
        return notes

    @contextlib.contextmanager
    def edit(self) -> Iterator[dict[str, Any]]:
        with self._locked() as text:
            notes = json.loads(text or "{}")
            yield notes
            # One write, padded over what was there, so that a killed master leaves it whole.
            os.pwrite(self._descriptor, json.dumps(notes).encode().ljust(len(text)), 0)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[bytes]:
        # Not `flock`, whose locks belong to the open file, which the masters share.
        fcntl.lockf(self._descriptor, fcntl.LOCK_EX)
        try:
            yield os.pread(self._descriptor, os.fstat(self._descriptor).st_size, 0)
        finally:
            fcntl.lockf(self._descriptor, fcntl.LOCK_UN)
