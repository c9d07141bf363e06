"""A large table, and a task that reads all of it. As a script, it has a `multiprocessing.Pool` do that."""

import json
import multiprocessing
import os
import zlib

CHILDREN = 2
TABLE = {f"sku-{n}": {"name": f"item {n}", "price": n * 1.25, "tags": [f"t{n}"]} for n in range(300_000)}


def read(salt):
    checksum = salt
    for key, row in TABLE.items():
        checksum = zlib.crc32(f"{key}{row['name']}{row['price']}{row['tags'][0]}".encode(), checksum)
    with open("/proc/self/smaps_rollup") as lines:
        private = sum(int(line.split()[1]) for line in lines if line.startswith(("Private_C", "Private_D")))
    return {"checksum": checksum, "pid": os.getpid(), "private_mib": private / 1024}


if __name__ == "__main__":
    with multiprocessing.Pool(CHILDREN) as pool:
        print(json.dumps(pool.map(read, range(2 * CHILDREN), chunksize=1)))
