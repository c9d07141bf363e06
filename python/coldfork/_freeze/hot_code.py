"""Gathering the code that a warm process has run onto pages of its own, before it is forked.

From CPython 3.13 a branch records its history in the bytecode. So a worker copies every page that has a
function it runs, and with it the many that it does not. Copies of the running ones, side by side, take
a fraction of those pages. A code object that the program holds as data keeps its place, and its identity.
"""

import importlib
import mmap
import os
import sys
import weakref
from types import CodeType, FunctionType

from coldfork._freeze import search
from coldfork._native import heap

# In an entry of /proc/self/pagemap: no other process maps the page.
_EXCLUSIVE = 1 << 56
# These keep notes in code objects that a copy would lack.
_COMPILERS = "torch._dynamo", "cinderx"
# The instructions that make a function's cells, and its generator.
_LONGEST_PROLOGUE = 16

# The ids of earlier copies, which are immortal.
_gathered: set[int] = set()


def gather() -> None:
    """Call just before a freeze that makes objects immortal."""
    if sys.version_info < (3, 13) or _is_watched():
        return
    functions = search.instances(FunctionType)
    hot = _hot_ids({id(code): code for code in _with_nested([it.__code__ for it in functions])})
    hot -= heap.code_held_as_data() | _gathered

    # The copies must not go into the holes between old objects.
    heap.seal_pools()
    heap.seal_malloc()
    copies: dict[int, tuple[CodeType, CodeType]] = {}

    def copy(code: CodeType) -> CodeType:
        if id(code) not in copies:
            constants = code.co_consts
            if any(id(it) in hot for it in constants):
                constants = tuple(copy(it) if id(it) in hot else it for it in constants)
            copies[id(code)] = code, code.replace(co_consts=constants)
        return copies[id(code)][1]

    for function in functions:
        if id(function.__code__) in hot:
            heap.swap_code(function, copy(function.__code__))
    _gathered.update(id(new) for _, new in copies.values())


def _is_watched() -> bool:
    if sys.version_info >= (3, 12) and any(map(sys.monitoring.get_tool, range(6))):
        return True
    jit = getattr(sys, "_jit", None)
    return bool(sys.gettrace() or (jit and jit.is_enabled()) or sys.modules.keys() & _COMPILERS)


def _with_nested(codes: list[CodeType]) -> list[CodeType]:
    for code in codes:
        codes += (it for it in code.co_consts if type(it) is CodeType)
    return codes


def _hot_ids(codes: dict[int, CodeType]) -> set[int]:
    """Those that have run, and that lie on a page which this process has written."""
    # The instruction after the prologue takes this form once it has run.
    has_run = importlib.import_module("_opcode_metadata")._specialized_opmap.get("RESUME_CHECK", 256)
    hot = set()
    try:
        with open("/proc/self/pagemap", "rb", buffering=0) as page_map:
            for address, code in codes.items():
                # Most of its other attributes are cached in it, and so would write its page.
                opcodes = code._co_code_adaptive[: 2 * _LONGEST_PROLOGUE : 2]  # type: ignore[attr-defined]
                if has_run in list(opcodes) and not weakref.getweakrefcount(code):
                    pages = {it // mmap.PAGESIZE for it in (address, address + sys.getsizeof(code) - 1)}
                    entries = (os.pread(page_map.fileno(), 8, 8 * page) for page in pages)
                    if any(int.from_bytes(it, sys.byteorder) & _EXCLUSIVE for it in entries):
                        hot.add(address)
    except OSError:
        return set()  # A process that has changed its user may not read that file.
    return hot
