"""The load generator, which is not ours."""

import json
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .tools import BenchError, program

CONNECTIONS = 64
THREADS = 2
SCRIPT = Path(__file__).with_name("paths.lua")


@dataclass(frozen=True)
class Load:
    requests: int
    seconds: float
    errors: int
    p99_seconds: float


def for_seconds(url: str, paths: Sequence[str], seconds: int, connections: int = CONNECTIONS) -> Load:
    with _wrk(url, paths, THREADS, seconds, flags=[f"-c{connections}"]) as wrk:
        return _summary(wrk, url)


def repeat(
    url: str, path: str, headers: Sequence[str], upload: int, connections: int, seconds: float
) -> Load:
    """One request over and over, from one thread unless there are many connections."""
    threads = THREADS if connections >= CONNECTIONS else 1
    flags = [f"-c{connections}", *(f"-H{header}" for header in headers)]
    with _wrk(url, [path], threads, 60, "", str(upload), flags=flags) as wrk:
        # Its own duration is in whole seconds.
        assert wrk.stdout
        wrk.stdout.readline()
        time.sleep(seconds)
        wrk.send_signal(signal.SIGINT)
        return _summary(wrk, url)


def for_requests(url: str, paths: Sequence[str], requests: int) -> Load:
    """Go round `paths` in order, until `requests` have been answered."""
    with _wrk(url, paths, 1, 3600, str(requests)) as wrk:
        assert wrk.stdout
        if "enough\n" not in iter(wrk.stdout.readline, ""):
            raise BenchError(f"{url} did not answer {requests} requests")
        wrk.send_signal(signal.SIGINT)
        return _summary(wrk, url)


@contextmanager
def _wrk(
    url: str, paths: Sequence[str], threads: int, seconds: int, *arguments: str, flags: Sequence[str] = ()
) -> Iterator[subprocess.Popen[str]]:
    with tempfile.NamedTemporaryFile("w") as listing:
        print(*paths, sep="\n", file=listing, flush=True)
        options = [f"-t{threads}", f"-c{CONNECTIONS}", f"-d{seconds}s", "--timeout=60s", f"-s{SCRIPT}"]
        command = [program("wrk"), *options, *flags, url, "--", listing.name, *arguments]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as wrk:
            try:
                yield wrk
            finally:
                wrk.kill()


def _summary(wrk: subprocess.Popen[str], url: str) -> Load:
    assert wrk.stdout
    output = wrk.stdout.read()
    if wrk.wait() != 0:
        raise BenchError(f"wrk failed on {url}:\n{output}")
    load = Load(**json.loads(output.splitlines()[-1]))
    if load.errors or not load.requests:
        raise BenchError(f"{load.errors} of {load.requests} requests to {url} failed:\n{output}")
    return load
