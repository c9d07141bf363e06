"""Writing at exit what the interpreter's teardown would have written.

Teardown flushes a file, or ends a gzip stream, by freeing it. It cannot free an immortal object, a cycle
in the permanent generation, or anything that one of those holds, however new. So their finalizers are
called here, and the objects stay where they are.
"""

import atexit
import contextlib
import gc
import io
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

from coldfork._freeze import buffered, roots, search
from coldfork._native import heap

_NOTHING_TO_WRITE = io.FileIO, io.BufferedReader, io.BytesIO, io.StringIO
_IO_BASE = io.IOBase.__mro__[1]
# These keep the search for what a finalizer uses out of the program's data.
_DEEPEST_HOLDING = 10
_WIDEST_HOLDER = 1000

_registered = False


def prepare() -> None:
    """Call with the heap unfrozen, just before `gc.freeze()`."""
    global _registered
    buffered.note_frozen()
    if not _registered:
        _registered = True
        atexit.register(_await_teardown)


def finish_writes(*, inherited: bool, busy: Iterable[object] | None = None) -> None:
    """Run the finalizers that teardown would, and flush all files. The process must then end.

    Frozen objects are finalized only if `inherited` is set. What is `busy` is not, nor what it holds: by
    default, the variables of other threads.
    """
    in_use = {id(held) for held in _holders_first(_other_threads() if busy is None else busy)}
    pending = [it for it in search.select(_may_write, immortal=inherited) if id(it) not in in_use]
    wanted = set(map(id, pending))
    ordered = [it for it in _holders_first(pending) if id(it) in wanted]
    # Files go last, as any other finalizer may write to one that it finds in a global.
    for it in sorted(ordered, key=lambda it: issubclass(type(it), _IO_BASE)):
        if buffered.is_writer(type(it)):
            buffered.flush(it)
        elif not _is_running(it) and not _is_read_only(it):
            heap.finalize(it)
    buffered.flush_all()


def _await_teardown() -> None:
    """Handlers that run after this one may still write.

    Once all have run, teardown begins by dropping a few attributes of `sys`. This one, the second prompt
    of an interactive session, has no other use by then, and goes while finalizers can still import.
    """
    vars(sys)["ps2"] = _Teardown(_other_threads())


class _Teardown:
    def __init__(self, busy: list[object]) -> None:
        self._busy = busy

    def __del__(self) -> None:
        if sys.is_finalizing():
            heap.reveal()
            gc.unfreeze()
            finish_writes(inherited=True, busy=[self, *self._busy])


def _other_threads() -> list[object]:
    # Under gevent, `threading.get_ident` would name a greenlet.
    own = sys._getframe()
    stacks = [top for top in sys._current_frames().values() if top is not own]
    del own
    functions = [frame for top in stacks for frame in roots.running(top) if roots.is_function(frame)]
    named = (frame.f_globals.get(name) for frame in functions for name in frame.f_code.co_names)
    return [*(value for frame in functions for value in roots.variables(frame)), *filter(_frees_in_c, named)]


def _frees_in_c(it: object) -> bool:
    """Such a finalizer could free what a thread is in the midst of using, as SQLite's does."""
    is_native = type(getattr(type(it), "__del__", None)) is types.WrapperDescriptorType
    return is_native and not issubclass(type(it), _IO_BASE)


def _holders_first(objects: Iterable[object]) -> Iterator[object]:
    """`objects` and the containers that they hold nearby, in an order in which counting would free them."""
    finished: list[object] = []
    seen: set[int] = set()

    def descend(holder: object, depth: int) -> None:
        if gc.is_tracked(holder) and id(holder) not in seen and not _is_shared(holder):
            seen.add(id(holder))
            if depth and len(referents := gc.get_referents(holder)) <= _WIDEST_HOLDER:
                for held in referents:
                    descend(held, depth - 1)
            finished.append(holder)

    for holder in objects:
        descend(holder, _DEEPEST_HOLDING)
    return reversed(finished)


def _is_shared(it: object) -> bool:
    """Everything can be reached through these, so they say nothing of who owns what."""
    namespaces = type, types.ModuleType, types.FunctionType, types.FrameType
    return issubclass(type(it), namespaces) or (type(it) is dict and "__builtins__" in it)


def _may_write(kind: type) -> bool:
    return search.has_finalizer(kind) and not any(kind is plain for plain in _NOTHING_TO_WRITE)


def _is_running(it: Any) -> bool:
    flags = {types.GeneratorType: "gi_running", types.CoroutineType: "cr_running"}
    return any(type(it) is kind and getattr(it, flag) for kind, flag in flags.items())


def _is_read_only(it: Any) -> bool:
    with contextlib.suppress(Exception):
        return issubclass(type(it), _IO_BASE) and it.readable() and not it.writable()
    return False
