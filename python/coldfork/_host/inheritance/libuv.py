"""The threads on which uvloop looks names up. They never end, and libuv starts others after a fork."""

import sys

from coldfork import _tasks


def has_idle(thread: int) -> bool:
    """Only newer versions name them, but an idle one sleeps on a variable of that library's."""
    if "uvloop" not in sys.modules or (address := _tasks.first_argument(thread)) is None:
        return False
    import ctypes

    try:
        # `Dl_info` is four pointers, and the first is to the library's path.
        found = (ctypes.c_char_p * 4)()
        ctypes.CDLL(None).dladdr(ctypes.c_void_p(address), found)
        return b"/uvloop/" in (found[0] or b"")
    except (AttributeError, OSError):
        return False
