"""Gathering the code that a warm process has run onto pages of its own, before it is forked.

From CPython 3.13 a branch records its history in the bytecode. So a worker copies every page that has a
function it runs, and with it the many that it does not. Copies of the running ones, side by side, take
a fraction of those pages. A code object that the program holds as data, or by its `id`, keeps its place
and its identity. So does the code nested in it.
"""

import dis
import gc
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
_HOT_TURNS = 10_000

# Held here as data, earlier copies are not copied again.
_gathered: list[CodeType] = []


def gather() -> None:
    """Call just before a freeze that makes objects immortal."""
    if sys.version_info < (3, 13) or _is_watched():
        return
    # The program may have frozen its functions itself. A collection stops listing tuples of constants,
    # which would make the code in them look like data.
    gc.unfreeze()
    gc.collect()
    functions = search.instances(FunctionType)
    codes = {id(code): code for code in _with_nested([it.__code__ for it in functions])}
    held = [*heap.code_held_as_data(codes), *filter(weakref.getweakrefcount, codes.values())]
    hot = _hot_ids(codes) - {*map(id, _with_nested(held))}

    # The copies must not go into the holes between old objects.
    heap.seal_pools()
    heap.seal_malloc()
    copies: dict[int, CodeType] = {}

    def successor(code: CodeType) -> CodeType:
        """Code that makes closures is copied with theirs, so that old and new closures have the same."""
        if id(code) not in copies:
            constants = code.co_consts
            if any(type(it) is CodeType and successor(it) is not it for it in constants):
                constants = tuple(successor(it) if type(it) is CodeType else it for it in constants)
            elif id(code) not in hot:
                return code
            copies[id(code)] = code.replace(co_consts=constants)
        return copies[id(code)]

    for function in functions:
        if (code := successor(function.__code__)) is not function.__code__:
            heap.swap_code(function, code)
    _gathered.extend(copies.values())


def _is_watched() -> bool:
    if sys.version_info >= (3, 12) and any(map(sys.monitoring.get_tool, range(6))):
        return True
    return bool(sys.gettrace() or sys.modules.keys() & _COMPILERS or _has_jit())


def _has_jit() -> bool:
    """Its traces run through the code that a function had when they were made."""
    if jit := getattr(sys, "_jit", None):
        return bool(jit.is_enabled())
    # 3.13 does not say. But it compiles a hot loop, and leaves an instruction there that enters the result.
    loop = compile(f"for _ in range({_HOT_TURNS}): pass", "<loop>", "exec")
    exec(loop, {})
    raw = loop._co_code_adaptive  # type: ignore[attr-defined]
    return any(raw[it.offset] == dis.opmap["ENTER_EXECUTOR"] for it in dis.get_instructions(loop))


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
                if has_run in list(opcodes):
                    pages = {it // mmap.PAGESIZE for it in (address, address + sys.getsizeof(code) - 1)}
                    entries = (os.pread(page_map.fileno(), 8, 8 * page) for page in pages)
                    if any(int.from_bytes(it, sys.byteorder) & _EXCLUSIVE for it in entries):
                        hot.add(address)
    except OSError:
        return set()  # A process that has changed its user may not read that file.
    return hot
