"""Workers on demand: how fast they come, and what they save over a day."""

import http.client
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path
from statistics import mean, median, quantiles
from typing import NamedTuple

from .. import processes, servers
from ..results import Measure, Settings, Target, spread, table
from ..running import Running, Server, running
from ..tools import BenchError, Tools
from .refork import Site, wagtail_site

AT_ONCE, PAGE_SECONDS = 32, 0.5
MOST_WORKERS, EARLIER_VISITS = 16, 20
# A day takes four times --rounds times --seconds. This is --worker-idle-timeout, on its clock.
HOURS_IDLE = 0.5
BURSTS, BURST_HOURS = 6, 0.5
# Requests a second, and the part of them that waits for the backend.
QUIET_RATE, BURST_RATE, SLOW_SHARE, BACKEND_SECONDS = 1, 20, 0.4, 1.0


def burst(tools: Tools) -> Measure:
    """32 requests at once for a page that waits 500 ms, from one worker"""
    flags = "--max-workers", "64", "--worker-idle-timeout", "1s"
    server = servers.coldfork(tools.coldfork_for_python, *flags, app=servers.App("slow_page:app"), workers=1)

    def once() -> tuple[float, float, float, float]:
        with running(server, "/") as started, ThreadPoolExecutor(AT_ONCE) as clients:
            before, start = processes.total_pss(started.pid), threading.Barrier(AT_ONCE)

            def ask(_: int) -> float:
                start.wait()
                return _get(started, f"/slow?{PAGE_SECONDS}", {}, time.monotonic())

            longest, peak = max(clients.map(ask, range(AT_ONCE))), processes.total_pss(started.pid)
            deadline = time.monotonic() + 30
            while len(processes.tree(started.pid)) > 3:
                if time.monotonic() > deadline:
                    raise BenchError("the idle workers did not leave")
                time.sleep(0.2)
            return longest, before, peak, processes.total_pss(started.pid)

    def measure(settings: Settings) -> list[Target]:
        longest, before, peak, after = zip(*(once() for _ in range(settings.rounds)))
        table(
            f"{AT_ONCE} requests at once, from one worker: {settings.rounds} rounds",
            ["last answer, ms", "PSS before, MiB", "at the end of the burst", "afterwards"],
            [[spread(longest, ".0f"), *(spread(it, ".1f") for it in (before, peak, after))]],
        )
        return [
            Target("a burst: the last answer, in ms", median(longest), at_most=1000),
            Target("a burst: PSS afterwards, over that before", median(after) / median(before), at_most=1.15),
        ]

    return measure


class Visit(NamedTuple):
    at: float
    path: str
    backend_seconds: float


class Outcome(NamedTuple):
    mean_pss: float
    peak_pss: float
    median_ms: float
    p99_ms: float


def day(tools: Tools) -> Measure:
    """Wagtail over a day of bursts, beside free-threaded CPython and uWSGI's cheaper"""
    command, threaded = tools.coldfork_for_python, tools.free_threaded
    site = wagtail_site(command.parent)
    environment = site.app.having(DJANGO_SETTINGS_MODULE="demo.settings.slow").environment

    def server(name: str, *words: str | Path, **variables: str) -> Server:
        """The last word is the flag that takes the address."""
        line: list[str | Path] = [*words[:-1], "--chdir", site.folder, words[-1]]
        return Server(name, lambda port, _: [*line, f"127.0.0.1:{port}"], {**environment, **variables})

    def measure(settings: Settings) -> list[Target]:
        seconds, most = 4 * settings.rounds * settings.seconds, str(MOST_WORKERS)
        idle = str(max(round(seconds / 24 * HOURS_IDLE), 1))
        ours = ["serve", site.app.name, "-w", "1", "--max-workers", most, "--worker-idle-timeout", idle]
        gunicorn = ["--no-control-socket", "-w", "1", "--threads", most, site.app.name, "-b"]
        uwsgi = [
            "--master",
            "--module",
            "frozen:app",
            "--need-app",
            "--single-interpreter",
            "--disable-logging",
        ]
        uwsgi += ["--processes", most, "--cheaper", "1", "--cheaper-initial", "1", "--cheaper-step", "4"]
        uwsgi += ["--cheaper-algo", "spare", "--cheaper-overload", "1", "--listen", "1024", "--http-socket"]
        entrants = [
            server("coldfork", command, *ours, "--refork-after", "auto", "-b"),
            server("free-threaded CPython, gunicorn", threaded / "gunicorn", *gunicorn, PYTHON_GIL="0"),
            server("uWSGI, cheaper", command.with_name("pyuwsgi"), *uwsgi),
        ]
        visits = _visits(site, seconds)
        found = [_live_through(entrant, site, visits) for entrant in entrants]
        table(
            f"Wagtail over a day of {seconds} s, with {len(visits):,} requests",
            ["server", "mean PSS, MiB", "peak", "median ms", "p99 ms"],
            ([entrant.name, *(f"{it:.0f}" for it in outcome)] for entrant, outcome in zip(entrants, found)),
        )
        own, threads, cheaper = found
        return [
            Target(
                "a day: mean PSS over free-threaded CPython's", own.mean_pss / threads.mean_pss, at_most=0.5
            ),
            Target("a day: mean PSS over uWSGI's", own.mean_pss / cheaper.mean_pss, at_most=1),
            Target(
                "a day: p99 over the best peer's", own.p99_ms / min(threads.p99_ms, cheaper.p99_ms), at_most=1
            ),
        ]

    return measure


def _visits(site: Site, seconds: float) -> list[Visit]:
    """They arrive at random, whether or not earlier ones have been answered."""
    chance, hour, part = random.Random(1), seconds / 24, seconds / BURSTS
    bursts = [number * part + chance.uniform(0.2, 0.8) * part for number in range(BURSTS)]
    visits, at = [], 0.0
    while (at := at + chance.expovariate(BURST_RATE)) < seconds:
        is_burst = any(0 <= at - began < BURST_HOURS * hour for began in bursts)
        if is_burst or chance.random() < QUIET_RATE / BURST_RATE:
            visits.append(
                Visit(at, chance.choice(site.paths), BACKEND_SECONDS * (chance.random() < SLOW_SHARE))
            )
    return visits


def _live_through(server: Server, site: Site, visits: list[Visit]) -> Outcome:
    with running(server, site.paths[0]) as started, ThreadPoolExecutor(128) as clients:
        # Each has had a burst and a quiet time the day before, so no first import counts as latency.
        slow = site.headers | {"Backend-Seconds": str(BACKEND_SECONDS)}
        list(clients.map(lambda path: _get(started, path, slow, 0), site.paths))
        for path in site.paths * EARLIER_VISITS:
            _get(started, path, site.headers, 0)
        started.await_idle()
        sizes, began, is_over = [], time.monotonic(), threading.Event()

        def watch() -> None:
            while not is_over.wait(0.5):
                # A worker may leave as it is read.
                with suppress(OSError, KeyError):
                    sizes.append(processes.total_pss(started.pid))

        clients.submit(watch)
        try:
            answers = []
            for at, path, backend_seconds in visits:
                time.sleep(max(began + at - time.monotonic(), 0))
                backend = {"Backend-Seconds": str(backend_seconds)} if backend_seconds else {}
                answers.append(clients.submit(_get, started, path, site.headers | backend, began + at))
            waits = [it.result() for it in answers]
        finally:
            is_over.set()
    return Outcome(mean(sizes), max(sizes), median(waits), quantiles(waits, n=100)[-1])


def _get(server: Running, path: str, headers: dict[str, str], due: float) -> float:
    """The milliseconds from when it was due."""
    with closing(http.client.HTTPConnection(server.url.removeprefix("http://"), timeout=120)) as connection:
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        response.read()
    if response.status != 200:
        raise BenchError(f"{server.name} answered {path} with {response.status}")
    return (time.monotonic() - due) * 1e3
