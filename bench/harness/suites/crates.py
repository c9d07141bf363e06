"""The heap's and the probe's own benchmarks, which print their own tables and verdicts."""

import subprocess
from pathlib import Path

from ..results import Measure, Settings, Target
from ..tools import ROOT, BenchError, Tools, program


def collectors(_: Tools) -> Measure:
    """the collectors, beside CPython, PyPy and gc-arena"""
    program("pypy3")
    return _script(ROOT / "bench/collectors/run")


def profiling(tools: Tools) -> Measure:
    """the profiler, beside perf"""
    return _script(ROOT / "bench/profiling/run", "--coldfork", tools.coldfork)


def _script(path: Path, *flags: str | Path) -> Measure:
    def measure(_: Settings) -> list[Target]:
        print(flush=True)
        if status := subprocess.run([path, *flags], cwd=ROOT).returncode:
            raise BenchError(f"{path.relative_to(ROOT)} ended with status {status}")
        return []

    return measure
