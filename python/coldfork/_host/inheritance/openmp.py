"""GNU OpenMP's pool of threads, for which the thread that forked would wait for ever.

LLVM's and Intel's runtimes have fork handlers of their own.
"""

import os
import re
import struct

_PAUSE_HARD = 2
_RTLD_DI_TLS_MODID = 9
_PT_TLS = 7


def release() -> bool:
    """Give up the pool of each copy of libgomp, as wheels bring their own under other names.

    Returns whether any OpenMP runtime may have idle threads left, which no worker needs.
    """
    with open("/proc/self/maps", errors="surrogateescape") as maps:
        loaded = set(re.findall(r" (/.*/lib(gomp|omp|iomp5)[-.][^/\n]*)$", maps.read(), re.MULTILINE))
    ended = [kind == "gomp" and _release(path) for path, kind in loaded]
    return not all(ended)


def _release(path: str) -> bool:
    import ctypes

    library = ctypes.CDLL(path, os.RTLD_NOLOAD)
    if hasattr(library, "omp_pause_resource_all"):
        return bool(library.omp_pause_resource_all(_PAUSE_HARD) == 0)

    # Before GCC 9 a pool cannot be ended. But this thread knows its pool only by the library's
    # thread-local block, and a thread that has never had one has zeroes there.
    threads, libc, module = library.omp_get_max_threads(), ctypes.CDLL(None), ctypes.c_size_t()
    dlinfo = libc.dlinfo if hasattr(libc, "dlinfo") else ctypes.CDLL("libdl.so.2").dlinfo
    if (
        dlinfo(ctypes.c_void_p(library._handle), _RTLD_DI_TLS_MODID, ctypes.byref(module)) == 0
        and module.value
    ):
        locate = libc["__tls_get_addr"]
        locate.restype = ctypes.c_void_p
        ctypes.memset(locate((ctypes.c_size_t * 2)(module.value, 0)), 0, _zeroed_tls_size(path))
        library.omp_set_num_threads(threads)
    return False


def _zeroed_tls_size(path: str) -> int:
    """The size of a 64-bit library's thread-local block, if all of it starts as zeroes."""
    with open(path, "rb") as file:
        header = file.read(64)
        table, entry_size, entries = struct.unpack_from("32xQ14xHH", header)
        for index in range(entries if header[:5] == b"\x7fELF\x02" else 0):
            file.seek(table + index * entry_size)
            kind, in_file, in_memory = struct.unpack("I28xQQ", file.read(48))
            if kind == _PT_TLS and in_file == 0:
                return int(in_memory)
    return 0
