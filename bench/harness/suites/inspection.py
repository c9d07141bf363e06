"""What `coldfork inspect` costs when it reads Python's heaps."""

import json
import os
import subprocess
import time
from pathlib import Path
from statistics import median

from .. import processes
from ..results import Measure, Settings, Target, spread, table
from ..tools import ROOT, BenchError, Tools, python_version

# To follow references in another order than that of their addresses is the worst case for a cache.
HEAPS = [(250_000, "ordered"), (1_000_000, "ordered"), (250_000, "shuffled"), (1_000_000, "shuffled")]
MOST_ROUNDS = 3


def owners(tools: Tools) -> Measure:
    """the time and memory that `inspect` takes to name Python's owners"""
    coldfork, folder = tools.coldfork, tools.peers

    def measure(settings: Settings) -> list[Target]:
        rows, rates, shares = [], [], []
        for records, order in HEAPS:
            command: list[str | Path] = [
                folder / "python",
                ROOT / "bench/apps/heap_tree.py",
                str(records),
                order,
            ]
            with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as tree:
                if not (tree.stdout and tree.stdout.readline() and tree.stdout.readline()):
                    raise BenchError("the heap could not be built")
                resident = processes.total_pss(tree.pid)
                runs = [_inspect(coldfork, tree.pid) for _ in range(min(settings.rounds, MOST_ROUNDS))]
            per_gib = [seconds * 1024 / resident for seconds, _ in runs]
            peak = max(peak for _, peak in runs)
            rows.append([f"{records:,}, {order}", f"{resident:.0f}", spread(per_gib, ".2f"), f"{peak:.0f}"])
            rates.append(median(per_gib))
            shares.append(peak / resident)
        table(
            f"`inspect` with owners, on a parent and two children of CPython {python_version(folder)}",
            ["records", "the tree's PSS, MiB", "seconds for each GiB", "its own peak, MiB"],
            rows,
        )
        growth = max(large / small for small, large in zip(shares[::2], shares[1::2]))
        return [
            Target("inspect: seconds for each GiB", max(rates), at_most=5),
            Target("inspect: its memory's growth over the heap's", growth, at_most=1.05),
        ]

    return measure


def _inspect(coldfork: Path, pid: int) -> tuple[float, float]:
    """Its seconds, and its peak resident MiB."""
    began = time.perf_counter()
    with subprocess.Popen([coldfork, "inspect", str(pid), "--json", "-"], stdout=subprocess.PIPE) as inspect:
        report = inspect.stdout and inspect.stdout.read()
        _, status, usage = os.wait4(inspect.pid, 0)
    seconds = time.perf_counter() - began
    if status or not report:
        raise BenchError("`coldfork inspect` failed")
    inspection = json.loads(report)
    heap = inspection["processes"][-1]["python"]
    if not heap or heap["owners"][0]["name"] != "__main__.TABLE":
        raise BenchError(" ".join(["`coldfork inspect` did not find the table.", *inspection["notes"]]))
    return seconds, usage.ru_maxrss / 1024
