"""What one slow page does to the others."""

import http.client
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from statistics import median, quantiles

from .. import servers
from ..results import Measure, Settings, Target, table
from ..running import Server, running
from ..tools import BenchError, Tools

QUICK_CLIENTS = 12
MEAN_PAUSE_SECONDS = 0.02


def slow_page(tools: Tools) -> Measure:
    """quick pages' latency while a 300 ms page is served, beside gunicorn and granian"""
    app = servers.App("slow_page:app")
    entrants = [
        servers.coldfork(tools.coldfork_for_python, app=app),
        servers.gunicorn(tools.peers, app, "sync"),
        servers.gunicorn(tools.peers, app, "gthread"),
        servers.granian(tools.peers, app),
    ]

    def measure(settings: Settings) -> list[Target]:
        seconds = settings.rounds * settings.seconds / 2
        waits = {server.name: _quick_waits(server, seconds) for server in entrants}
        p99 = {name: quantiles(times, n=100)[-1] for name, times in waits.items()}
        table(
            f"Quick pages on {QUICK_CLIENTS} connections, and a 300 ms page on another: {seconds:g} s",
            ["server", "requests", "median ms", "p99 ms", "longest ms"],
            [
                [name, f"{len(times):,}", *(f"{ms:.1f}" for ms in (median(times), p99[name], max(times)))]
                for name, times in waits.items()
            ],
        )
        return [Target("beside a slow page: quick pages' p99, in ms", p99["coldfork"], at_most=10)]

    return measure


def _quick_waits(server: Server, seconds: float) -> list[float]:
    with running(server, "/") as started, ThreadPoolExecutor(1 + QUICK_CLIENTS) as pool:
        address, end = started.url.removeprefix("http://"), time.monotonic() + seconds
        paths = ["/slow", *["/"] * QUICK_CLIENTS]
        clients = [pool.submit(_browse, address, path, end, seed) for seed, path in enumerate(paths)]
        _, *quick = [client.result() for client in clients]
    return [wait for waits in quick for wait in waits]


def _browse(address: str, path: str, end: float, seed: int) -> list[float]:
    """Each request's milliseconds, on a connection that stays open if the server lets it."""
    pauses, waits = random.Random(seed), []
    with closing(http.client.HTTPConnection(address, timeout=60)) as connection:
        while (began := time.monotonic()) < end:
            connection.request("GET", path)
            if connection.getresponse().read() != b"ok":
                raise BenchError(f"{address} gave a wrong answer for {path}")
            waits.append((time.monotonic() - began) * 1e3)
            time.sleep(pauses.expovariate(1 / MEAN_PAUSE_SECONDS))
    return waits
