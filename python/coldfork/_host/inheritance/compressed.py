"""Files that are being compressed. Each worker would go on with the same stream, and spoil the others'."""

import contextlib
import os
from typing import Any

from coldfork._host.inheritance import descriptors

CLASSES = "gzip.GzipFile", "bz2.BZ2File", "lzma.LZMAFile", "compression.zstd.ZstdFile"


def being_written(objects: dict[str, list[Any]]) -> list[str]:
    """Their paths. One that is closed, or that is written to memory, has no descriptor."""
    paths = []
    for file in (it for name in CLASSES for it in objects[name]):
        with contextlib.suppress(Exception):
            if file.writable():
                paths.append(os.readlink(descriptors.link(file.fileno())))
    return paths
