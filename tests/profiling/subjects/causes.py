"""Builds a heap, and forks two workers that each make it private for one known cause."""

import gc
import os
import sys
from pathlib import Path

ROWS = 150_000
kept: list[object] = []


def read_rows(rows: list[list[int]]) -> None:
    for row in rows:
        row[0]


def fill_holes() -> None:
    kept.extend([f"{number:0100}" for number in range(ROWS // 2)])


def overwrite(buffer: bytearray) -> None:
    for offset in range(0, len(buffer), 4096):
        buffer[offset] = 2


def leak() -> None:
    for _ in range(2000):
        kept.append(os.urandom(10_000))


def exit_slowly(rows: list[list[int]]) -> None:
    kept.append(rows)
    gc.enable()
    sys.exit()


def main(cause: str) -> None:
    gc.disable()
    rows = [[number] for number in range(ROWS)]
    buffer = bytearray(b"\1") * (16 << 20)
    if cause == "allocator":
        kept.extend([f"{number:0100}" for number in range(ROWS)][::2])
    Path("late.py").write_text("import os\nTABLE = [os.urandom(1000) for _ in range(20_000)]\n")
    sys.path.insert(0, os.getcwd())
    work = {
        "reference-counts": lambda: read_rows(rows),
        "collector": gc.collect,
        "allocator": fill_holes,
        "rewritten": lambda: overwrite(buffer),
        "new-memory": leak,
        "not-preloaded": lambda: __import__("late"),
        "none": lambda: None,
        "teardown": lambda: exit_slowly(rows),
    }[cause]
    for _ in range(2):
        if os.fork() == 0:
            work()
            os._exit(0)
    os.wait()
    os.wait()
    os._exit(0)


main(sys.argv[1])
