"""What each mode and each collector does to the catalog's workers, by `coldfork compare`."""

import csv
from pathlib import Path

from ..results import Measure, Settings, Target, table
from ..tools import Tools, output

Runs = list[dict[str, str]]

SIZES = {
    "Private": "private_bytes",
    "Peak private": "peak_private_bytes",
    "No longer shared": "unshared_bytes",
    "Heap copied": "heap_copied_bytes",
    "Whole server": "total_pss_bytes",
}
COUNTS = {"Copy-on-write faults": "cow_faults", "Faults at exit": "exit_faults"}


def modes(tools: Tools) -> Measure:
    """the four modes, on a hot subset and on every record"""
    coldfork, wordnet = tools.coldfork, tools.wordnet

    def measure(_: Settings) -> list[Target]:
        hot = _compare(coldfork, "A tenth of the generated catalog")
        every = _compare(
            coldfork,
            "Every record of WordNet",
            f"--data={wordnet}",
            "--hot=100%",
            "--requests=240000",
            "--modes=enabled,frozen,immortal",
        )
        _compare(coldfork, "Without sealing", "--requests=20000", "--modes=immortal", "--seal=off")
        _compare(coldfork, "With teardown", "--requests=20000", "--modes=frozen", "--exit=teardown")
        return [
            Target("private memory, frozen / enabled, hot subset", _ratio(hot, "frozen"), at_most=0.5),
            Target(
                "private memory, immortal / enabled, every record", _ratio(every, "immortal"), at_most=0.1
            ),
        ]

    return measure


def ranking(tools: Tools) -> Measure:
    """the collectors after a fork"""
    coldfork = tools.coldfork

    def measure(_: Settings) -> list[Target]:
        _compare(coldfork, "Every collector", "--gc=all", "--modes=enabled,frozen")
        return []

    return measure


def _compare(coldfork: Path, title: str, *flags: str) -> Runs:
    runs = list(csv.DictReader(output(coldfork, "compare", *flags, "--csv=-").splitlines()))
    table(f"{title}: MiB and faults for each worker", ["Mode", "Collector", *SIZES, *COUNTS], map(_row, runs))
    return runs


def _row(run: dict[str, str]) -> list[str]:
    sizes = [f"{float(run[name]) / 2**20:.1f}" if run[name] else "n/a" for name in SIZES.values()]
    counts = [f"{float(run[name]):,.0f}" if run[name] else "n/a" for name in COUNTS.values()]
    return [run["mode"], run["gc"], *sizes, *counts]


def _ratio(runs: Runs, mode: str) -> float:
    private = {run["mode"]: float(run["private_bytes"]) for run in runs}
    return private[mode] / private["enabled"]
