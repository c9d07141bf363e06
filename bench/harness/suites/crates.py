"""The heap's and the probe's own benchmarks, which print their own tables and verdicts."""

import subprocess
from pathlib import Path

from ..results import Measure, Settings, Target
from ..tools import ROOT, BenchError, Tools


def collectors(_: Tools) -> Measure:
    """the collectors, beside CPython, PyPy and gc-arena"""
    return _script(ROOT / "bench/collectors/run")


def profiling(_: Tools) -> Measure:
    """the profiler, beside perf"""
    return _script(ROOT / "bench/profiling/run")


def _script(path: Path) -> Measure:
    def measure(_: Settings) -> list[Target]:
        print(flush=True)
        if status := subprocess.run([path], cwd=ROOT).returncode:
            raise BenchError(f"{path.relative_to(ROOT)} ended with status {status}")
        return []

    return measure
