"""What each scene loads, and what a worker then does with it."""

import ctypes
import gc
import os
import sys
from array import array
from collections import OrderedDict, deque

SCENE = os.environ["SCENE"]
ROWS = 60_000


class Entry:
    def __init__(self, number):
        self.word = f"{number:040}"
        self.weight = number / 7


class Slotted:
    __slots__ = ("next", "word")

    def __init__(self, number):
        self.word = f"{number:090}"


def rows(count):
    return [{"name": f"{number:0200}", "price": number / 3} for number in range(count)]


# As large as what the workers use, and never touched.
COLD = [f"{number:0300}" for number in range(ROWS)]
CACHE = {}

if SCENE in ("reference-counts", "not-preloaded", "none"):
    TABLE = rows(ROWS)
    INDEX = [Entry(number) for number in range(ROWS // 3)]
elif SCENE == "collector":
    GRAPH = [[[], []] for _ in range(ROWS * 3 // 2)]
elif SCENE == "allocator":
    SURVIVORS = [f"{number:0150}" for number in range(ROWS * 2)][::2]
elif SCENE == "rewritten":
    PRICES = [array("d", [number]) * 500 for number in range(ROWS // 12)]
elif SCENE == "shapes":
    # A collection copies the parent's pages, which would count as growth of whatever set it off.
    gc.disable()


def private_bytes():
    with open("/proc/self/smaps_rollup") as file:
        return next(int(line.split()[1]) << 10 for line in file if line.startswith("Private_Dirty"))


def growth(action):
    before = private_bytes()
    action()
    return private_bytes() - before


def read_table():
    for row in TABLE:
        name, price = row.values()
        [name, price].clear()


def read_index():
    for entry in INDEX:
        [entry.word, entry.weight].clear()


def reprice():
    if PRICES[1][0] == 1:
        for prices in PRICES:
            prices[:] = array("d", [prices[0] * 2]) * 500


def fill_cache():
    if not CACHE:
        CACHE.update(enumerate(rows(ROWS * 2 // 3)))


def leak():
    CACHE[len(CACHE)] = os.urandom(int(os.environ["LEAK_BYTES"]))


def records():
    """Rows of a number and a reference, in one buffer that the collector cannot see into."""
    table = array("Q", [7]) * ROWS
    for index in range(1, ROWS, 2):
        table[index] = id(word := f"{index:0200}")
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(word))
    return table


def decoy():
    """Words that only look like references, as a buffer may have from an earlier use of its memory."""
    global DECOY, BLOBS, FENCES, ZEROS
    # Of two owners that have as much of a page, the first takes it.
    DECOY = None
    BLOBS, FENCES, ZEROS = [], [], [0] * (1 << 20)
    for _ in range(8):
        FENCES.append(ctypes.create_string_buffer(2000))
        BLOBS += (os.urandom(2000) for _ in range(500))
    # By its header and the next, this is one of malloc's chunks, with most of the blobs in it.
    first, *_, last = sorted(ctypes.addressof(it) + 16 for it in FENCES)
    for chunk, size in (first, last - first), (last, 32):
        ctypes.c_size_t.from_address(chunk - 8).value = size | 1
    items = ctypes.c_size_t.from_address(id(ZEROS) + 24).value
    # Only the interpreter holds its handlers.
    held = [b"%0100d" % it for it in range(ROWS)]
    os.register_at_fork(before=held.clear)
    return array("Q", [first, items, id(held)] * 4)


def build(name, value):
    return lambda: globals().update({name: value()})


# For each global, what a request does to it.
WORK = {
    "none": {},
    "reference-counts": {"TABLE": read_table, "INDEX": read_index},
    "not-preloaded": {"TABLE": read_table},
    "collector": {"GRAPH": gc.collect},
    "allocator": {"SURVIVORS": lambda: sum(map(len, [f"{number:0150}" for number in range(ROWS)]))},
    "rewritten": {"PRICES": reprice},
    "new-memory": {"CACHE": fill_cache},
    "leak": {"CACHE": leak},
    "decoy": {"DECOY": build("DECOY", decoy)},
    "shapes": {
        name: build(name, value)
        for name, value in {
            # It takes up the holes, which would make the next seem larger than it is.
            "FILLER": lambda: [bytes(size) for size in range(2, 480, 8) for _ in range(300)],
            "QUEUE": lambda: deque(f"{it:090}" for it in range(ROWS // 2)),
            "WORDS": lambda: deque(sys.intern(f"{it:040000}") for it in range(400)),
            "RECORDS": records,
            "BUFFER": lambda: bytearray(b"x") * (6 << 20),
            "RECENT": lambda: OrderedDict((it, f"{it:0400}") for it in range(ROWS // 4)),
            "SEEN": lambda: {(it, b"%0300d" % it) for it in range(ROWS // 4)},
            "SLOTS": lambda: [Slotted(it) for it in range(ROWS // 2)],
            "NAMES": lambda: [f"{it:é>99}😀" for it in range(ROWS // 6)],
            "TASKS": lambda: [(it for _ in [f"{it:0200}"]) for it in range(ROWS // 6)],
            "BIG": lambda: [7 ** (900 + it % 9) for it in range(ROWS // 4)],
            "<img>\x1b[2J`": lambda: b"x" * (20 << 20),
        }.items()
    },
}[SCENE]


def work():
    """How much this process has grown by for each global's sake, as the kernel counts."""
    return {name: growth(action) for name, action in WORK.items()}


# To do the work before the fork is one of the cures.
if os.environ.get("EARLY"):
    work()
gc.collect()
if os.environ.get("FREEZE"):
    gc.freeze()
