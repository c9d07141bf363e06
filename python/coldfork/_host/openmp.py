"""GNU OpenMP's pool of threads, for which the thread that forked would wait for ever."""

import os
import re

_PAUSE_HARD = 2


def release() -> None:
    """End the pool of each copy of libgomp. Wheels bring their own, under other names."""
    with open("/proc/self/maps", errors="surrogateescape") as maps:
        paths = set(re.findall(r" (/.*/libgomp[^/\n]*)$", maps.read(), re.MULTILINE))
    for path in paths:
        import ctypes

        if pause := getattr(ctypes.CDLL(path, os.RTLD_NOLOAD), "omp_pause_resource_all", None):
            pause(_PAUSE_HARD)
