"""How cost grows with the heap and with the workers."""

import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import mean, median
from typing import Any

from .. import processes, servers, wrk
from ..processes import MIB
from ..results import Measure, Settings, Target, spread, table
from ..running import Server, running
from ..tools import BenchError, Tools, output

RECORDS = 150_000
LARGE_HEAP_MIB = 4096
REQUESTS = 100_000
# By then a worker has filled its cache of walks, and collected the old generation.
STEADY_REQUESTS = 5_000
HUGE_PAGE_ROUNDS = 3


@dataclass(frozen=True)
class Run:
    """One run of `coldfork compare`. Sizes are in MiB, and a worker's figures are means."""

    records: int
    saved: dict[str, Any]

    def size(self, field: str) -> float:
        return float(self.saved[field]) / MIB

    def of_worker(self, field: str) -> float:
        return float(mean(worker[field] for worker in self.saved["workers"]))

    @property
    def private(self) -> float:
        return self.of_worker("private_bytes") / MIB

    @property
    def pause(self) -> float:
        """The mean. The longest says more about the scheduler than about the collector."""
        return self.of_worker("pause_total_seconds") / max(self.of_worker("collections"), 1)

    def row(self) -> list[str]:
        return [
            self.saved["mode"],
            f"{self.records:,}",
            str(len(self.saved["workers"])),
            f"{self.size('heap_bytes'):,.0f}",
            f"{self.saved['load_seconds']:.2f}",
            f"{median(worker['fork_seconds'] for worker in self.saved['workers']) * 1e3:.1f}",
            f"{self.of_worker('page_table_bytes') / MIB:.1f}",
            f"{self.private:.1f}",
            f"{self.pause * 1e6:.0f}" if self.of_worker("collections") else "none",
            f"{self.size('total_pss_bytes'):,.0f}",
        ]


def _compare(coldfork: Path, modes: str, records: int, workers: int) -> list[Run]:
    requests = max(REQUESTS, workers * STEADY_REQUESTS)
    flags = [f"--modes={modes}", f"--records={records}", f"--workers={workers}", f"--requests={requests}"]
    saved = json.loads(output(coldfork, "compare", *flags, "--json=-"))
    return [Run(records, run) for run in saved["runs"]]


def growth(tools: Tools) -> Measure:
    """ten times the records, a 4 GiB heap, and 64 workers"""
    coldfork = tools.coldfork

    def measure(_: Settings) -> list[Target]:
        if processes.available() < 1.5 * LARGE_HEAP_MIB:
            raise BenchError("it needs 6 GiB of free memory")
        small, small_frozen = _compare(coldfork, "immortal,frozen", RECORDS, 4)
        tenfold, tenfold_frozen = _compare(coldfork, "immortal,frozen", 10 * RECORDS, 4)
        records = math.ceil(tenfold.records * LARGE_HEAP_MIB / tenfold.size("heap_bytes") / 1e5) * 100_000
        [large] = _compare(coldfork, "immortal", records, 4)
        [crowd] = _compare(coldfork, "immortal", RECORDS, 64)
        header = ["mode", "records", "workers", "heap MiB", "load s", "fork ms", "page tables MiB"]
        header += ["private MiB", "mean pause µs", "total PSS MiB"]
        runs = [small, tenfold, large, crowd, small_frozen, tenfold_frozen]
        table("Growth: a generated catalog, with requests to a tenth of it", header, map(Run.row, runs))

        def per_record(field: str) -> float:
            return float(large.saved[field] / large.records / (small.saved[field] / small.records))

        # The bounds allow for the caches, which hold much of the small heap and none of the large.
        return [
            Target("4 GiB over 100 MiB: load time per record", per_record("load_seconds"), at_most=2),
            Target("4 GiB over 100 MiB: heap per record", per_record("heap_bytes"), at_most=1.1),
            Target("4 GiB over 100 MiB: private memory", large.private / small.private, at_most=1.25),
            Target("4 GiB over 100 MiB: mean pause", large.pause / small.pause, at_most=2),
            Target("64 workers over 4: private memory", crowd.private / small.private, at_most=1.25),
        ]

    return measure


def huge_pages(tools: Tools) -> Measure:
    """a 1 GiB heap with transparent huge pages allowed, and denied"""
    allowed = servers.coldfork(tools.coldfork, f"--records={10 * RECORDS}", name="allowed")
    entrants = [allowed, replace(allowed, name="denied", huge_pages=False)]
    paths = [f"/records/item-{number * 7919 % (10 * RECORDS)}/related" for number in range(RECORDS)]

    def once(entrant: Server, seconds: int) -> list[float]:
        with running(entrant, paths[0]) as server:
            load = wrk.for_seconds(server.url, paths, seconds)
            stats, workers = server.stats(), server.workers()
            [master] = stats["masters"]
            return [
                processes.mebibytes(master["pid"], "smaps_rollup", "AnonHugePages"),
                master["load_seconds"],
                median(worker["fork_seconds"] for worker in stats["workers"]) * 1e3,
                mean(processes.mebibytes(worker, "status", "VmPTE") for worker in workers),
                mean(map(processes.private, workers)),
                load.requests / load.seconds,
            ]

    def measure(settings: Settings) -> list[Target]:
        count = min(settings.rounds, HUGE_PAGE_ROUNDS)
        rounds = [[once(entrant, settings.seconds) for entrant in entrants] for _ in range(count)]
        rows = []
        for entrant, figures in zip(entrants, zip(*rounds)):
            huge, load, fork, tables, private, rate = zip(*figures)
            rows.append(
                [entrant.name, f"{median(huge):.0f}", spread(load, ".2f"), spread(fork, ".1f")]
                + [f"{median(tables):.1f}", f"{median(private):.1f}", spread(rate, ",.0f")]
            )
        policy = Path("/sys/kernel/mm/transparent_hugepage/enabled").read_text().strip()
        header = ["huge pages", "MiB in them", "load s", "fork ms", "page tables MiB", "private MiB"]
        table(f"Huge pages ({policy}): {count} rounds", [*header, "requests/s"], rows)
        return []

    return measure
