"""Prints the seconds that a freeze takes for each GiB of a table: `freeze_time.py coldfork|gc ROWS`."""

import gc
import resource
import sys
import time

import coldfork

gc.disable()
table = {f"key {n}": {"id": n, "name": f"name {n}", "tags": [f"tag {n}"]} for n in range(int(sys.argv[2]))}
gibibytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
began = time.perf_counter()
if sys.argv[1] == "coldfork":
    coldfork.freeze()
else:
    gc.collect()
    gc.freeze()
print((time.perf_counter() - began) / gibibytes, gibibytes)
