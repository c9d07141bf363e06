"""`wsgi.file_wrapper`."""

import io
import os
import stat
from typing import Any


class FileWrapper:
    """The rest of a file, as blocks. If the app returns one, a plain file is sent without Python."""

    def __init__(self, filelike: Any, blksize: int = 8192) -> None:
        self.filelike = filelike
        self.blksize = blksize

    def __iter__(self) -> "FileWrapper":
        return self

    def __next__(self) -> bytes:
        block: bytes = self.filelike.read(self.blksize)
        if not block:
            raise StopIteration
        return block

    def close(self) -> None:
        if hasattr(self.filelike, "close"):
            self.filelike.close()

    # Werkzeug answers a range request with these three, or else reads up to the range.
    def seekable(self) -> bool:
        return hasattr(self.filelike, "seekable") and bool(self.filelike.seekable())

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> None:
        self.filelike.seek(offset, whence)

    def tell(self) -> int:
        return int(self.filelike.tell())

    def _region(self) -> tuple[int, int, int] | None:
        """The descriptor, offset and length of what is left, if reading gives just those bytes."""
        file = self.filelike
        # A `GzipFile` has a `fileno` too.
        raw = file.raw if type(file) in (io.BufferedReader, io.BufferedRandom) else file
        if type(raw) is not io.FileIO or not raw.readable():
            return None
        file.flush()
        status = os.fstat(raw.fileno())
        # The files of /proc and /sys have no blocks, and their sizes mean nothing.
        if not (stat.S_ISREG(status.st_mode) and status.st_blocks):
            return None
        return raw.fileno(), file.tell(), max(status.st_size - file.tell(), 0)
