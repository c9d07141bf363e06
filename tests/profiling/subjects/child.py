"""Builds a heap and forks a child, which only collects or only reads."""

import gc
import os
import sys

gc.disable()
rows = [[number] for number in range(100_000)]


def collect() -> None:
    gc.collect()


def read_rows() -> None:
    for row in rows:
        row[0]


def serve(scene: str) -> None:
    if scene == "read":
        gc.freeze()
    if os.fork() == 0:
        read_rows() if scene == "read" else collect()
        os._exit(0)
    os.wait()
    os._exit(0)


serve(sys.argv[1])
