"""What /proc says about a process tree. Peers and coldfork are all read this way."""

import os
import time
from pathlib import Path

MIB = 1 << 20


def children(pid: int) -> list[int]:
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for listed in lists for child in listed.read_text().split()]


def tree(pid: int) -> list[int]:
    return [pid, *(member for child in children(pid) for member in tree(child))]


def _after_name(stat: Path) -> list[str]:
    return stat.read_text().rpartition(")")[2].split()


def is_busy(pid: int) -> bool:
    """Whether any thread in the tree runs, waits to, or waits for the disk."""
    try:
        threads = (stat for member in tree(pid) for stat in Path(f"/proc/{member}/task").glob("*/stat"))
        return any(_after_name(stat)[0] in "RD" for stat in threads)
    except (FileNotFoundError, ProcessLookupError):
        return True


def cpu_seconds(pid: int) -> float:
    """User and system time of every thread in the tree."""
    # This is the clock that `clock_getcpuclockid` names. /proc counts in hundredths of a second.
    return sum(time.clock_gettime(~member << 3 | 2) for member in tree(pid))


def mebibytes(pid: int, file: str, *fields: str) -> float:
    """The sum of some `Field: N kB` lines in one of a process's files."""
    lines = (line.partition(":") for line in Path(f"/proc/{pid}/{file}").read_text().splitlines())
    sizes = {name: size for name, _, size in lines}
    return sum(int(sizes[field].split()[0]) for field in fields) / 1024


def private(pid: int) -> float:
    return mebibytes(pid, "smaps_rollup", "Private_Clean", "Private_Dirty")


def peak(pid: int) -> float:
    return mebibytes(pid, "status", "VmHWM")


def available() -> float:
    """MiB that the machine could still give."""
    lines = Path("/proc/meminfo").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("MemAvailable:")) / 1024


def total_pss(pid: int) -> float:
    return sum(mebibytes(member, "smaps_rollup", "Pss") for member in tree(pid))


def descriptors(pid: int) -> int:
    return len(os.listdir(f"/proc/{pid}/fd"))
