"""A parent with ROWS small records, and two children that read them all and make some of their own.

Each child prints a line once it has, and then waits for the end of its input.
"""

import gc
import os
import random
import sys

ROWS, ORDER = int(sys.argv[1]), sys.argv[2]


def records(count: int) -> list[dict[str, object]]:
    made: list[dict[str, object]] = [
        {"name": f"item {number}", "price": number / 3, "tags": [str(number), number]}
        for number in range(count)
    ]
    if ORDER == "shuffled":
        random.Random(1).shuffle(made)
    return made


gc.disable()
TABLE = records(ROWS)
if not (os.fork() and os.fork()):
    sum(len(list(row.values())) for row in TABLE)
    CACHE = records(ROWS // 4)
    os.write(1, b"ready\n")
sys.stdin.read()
os._exit(0)
