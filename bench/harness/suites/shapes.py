"""Every shape of request, beside the best peer for it."""

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from statistics import geometric_mean, median

from .. import servers
from ..loads import Requests
from ..race import Rounds, check_answers
from ..results import Measure, Settings, Target, confidence, table
from ..running import Running, Server, running
from ..servers import App, Setup
from ..tools import HOME, Tools

KIB, MIB = 1 << 10, 1 << 20
FILES = HOME / "files"
APPS = {"WSGI": App("shapes:wsgi", {"FILES": str(FILES)}), "ASGI": App("shapes:asgi", {"FILES": str(FILES)})}
# There are fifty rows, so a round is this part of other suites', and there are half as many.
ROUND = 0.2
# The peers that are fastest in a first round run the others.
FINALISTS = 2
MOST_COUNTED = 2
CLOSE = ("Connection: close",)


@dataclass(frozen=True)
class Row:
    interface: str
    shape: str
    requests: Requests
    setup: Setup
    app: App
    is_in_mean: bool = False
    target: float = 1

    @property
    def name(self) -> str:
        return f"{self.interface}, {self.shape}"


@dataclass(frozen=True)
class Result:
    row: Row
    ours: Rounds
    peer: str
    theirs: Rounds
    nginx: Rounds | None

    @property
    def ratio(self) -> float:
        return median(self.ours.ratios_to(self.theirs))

    def cells(self) -> list[str]:
        both = self.ours, self.theirs
        return [
            self.row.name,
            confidence(self.ours.ratios_to(self.theirs), ".2f"),
            f"{median(self.ours.per_second):,.0f}",
            self.peer,
            " / ".join(f"{median(it.cpu_microseconds):,.0f}" for it in both),
            " / ".join(f"{median(it.p99_milliseconds):.2f}" for it in both),
            f"{median(self.ours.ratios_to(self.nginx)):.2f}" if self.nginx else "",
        ]


def _headers(count: int) -> tuple[str, ...]:
    return tuple(f"X-Field-{number}: {'value ' * (1 + number % 8)}." for number in range(count))


def _rows() -> Iterator[Row]:
    usual = Setup(workers=1, connections=16)
    one, few = replace(usual, connections=1), replace(usual, connections=4)
    nine = [
        ("hello", Requests(), usual),
        ("one client", Requests(), one),
        ("no keep-alive", Requests(headers=CLOSE), usual),
        ("14 headers", Requests(headers=_headers(14)), usual),
        ("2 KiB post", Requests("/upload", upload=2 * KIB), usual),
        ("1 MiB upload", Requests("/upload", upload=MIB), few),
        ("1 MiB answer", Requests(f"/answer/{MIB}"), few),
        ("stream of 200 B pieces", Requests("/stream/200/200"), few),
        ("8 MiB file", Requests(f"/file/{8 * MIB}"), few),
    ]
    others = [
        ("hello, 128 clients", Requests(), replace(usual, connections=128)),
        ("one client, 4 KiB answer", Requests(f"/answer/{4 * KIB}"), one),
        ("no keep-alive, one client", Requests(headers=CLOSE), one),
        ("40 headers", Requests(headers=_headers(40)), usual),
        ("30 KiB post", Requests("/upload", upload=30 * KIB), usual),
        ("6 MiB upload", Requests("/upload", upload=6 * MIB), few),
        ("100 KiB answer", Requests(f"/answer/{100 * KIB}"), few),
        ("stream of 8 KiB pieces", Requests(f"/stream/20/{8 * KIB}"), few),
        ("200 KiB file", Requests(f"/file/{200 * KIB}"), few),
        ("TLS", Requests(), replace(usual, tls=True)),
        ("HTTP/2", Requests(), replace(usual, tls=True, http2=True)),
        ("behind nginx", Requests(), replace(usual, proxied=True)),
        ("access log", Requests(), replace(usual, access_log=True)),
    ]
    for (interface, app), target in zip(APPS.items(), (1.4, 1.25)):
        yield from (Row(interface, *shape, app, is_in_mean=True) for shape in nine)
        yield from (Row(interface, *shape, app) for shape in others)
        yield Row(interface, "hello, 4 workers", Requests(), Setup(), app, target=target)
    yield Row("WSGI", "8 threads", Requests(), replace(usual, threads=8), APPS["WSGI"])
    sockets = replace(usual, websockets=True)
    yield Row("ASGI", "WebSocket, 64 B", Requests(message=64), sockets, APPS["ASGI"])
    yield Row("ASGI", "WebSocket, 60 KiB", Requests(message=60 * KIB), sockets, APPS["ASGI"])
    page = Requests("/items/10?q=word")
    yield Row("WSGI", "Flask", page, usual, App("flask_page:app"))
    yield Row("WSGI", "Django", page, usual, App("django_page:app"))
    yield Row("ASGI", "FastAPI", page, usual, App("fastapi_hello:app"), target=1.1)


def shapes(tools: Tools) -> Measure:
    """every shape of request, beside granian, uWSGI, gunicorn and uvicorn; $SHAPES picks rows by name"""
    command, folder = tools.coldfork_for_python, tools.peers
    wanted = os.environ.get("SHAPES", "").split("|")
    groups: dict[tuple[str, str, Setup], list[Row]] = defaultdict(list)
    for row in _rows():
        if row.requests.path.startswith(("/file/", "/answer/")):
            FILES.mkdir(exist_ok=True)
            size = row.requests.path.rpartition("/")[2]
            (FILES / size).write_bytes(b"x" * int(size))
        if any(part in row.name for part in wanted):
            groups[row.interface, row.app.name, row.setup].append(row)

    def entrants(row: Row) -> list[Server]:
        peers = servers.wsgi_peers if row.interface == "WSGI" else servers.asgi_peers
        return [servers.coldfork_with(command, row.app, row.setup), *peers(folder, row.app, row.setup)]

    def measure(settings: Settings) -> list[Target]:
        results = []
        for rows in groups.values():
            path = rows[0].requests.path if rows[0].app not in APPS.values() else "/"
            with ExitStack() as stack:
                started = [stack.enter_context(running(server, path)) for server in entrants(rows[0])]
                nginx = stack.enter_context(running(servers.nginx(1, FILES), "/"))
                results += [_race(row, started, nginx, settings) for row in rows]
        results.sort(key=lambda result: result.ratio)
        table(
            "Shapes, the worst first. A pair is coldfork's figure and the peer's",
            ["shape", "rate over the peer's", "requests/s", "best peer", "CPU µs", "p99 ms", "over nginx's"],
            map(Result.cells, results),
        )
        return list(_targets(results))

    return measure


def _race(row: Row, started: list[Running], nginx: Running, settings: Settings) -> Result:
    def time(server: Running, rounds: Rounds) -> Rounds:
        seconds, setup = settings.seconds * ROUND, row.setup
        rounds.time(
            server, lambda: row.requests.send(server.url, setup.connections, seconds, http2=setup.http2)
        )
        return rounds

    if row.requests.headers == CLOSE or row.requests.path.startswith("/stream/"):
        # It keeps every connection open, even where only a close can end the body.
        started = [server for server in started if server.name != "uWSGI, keep-alive"]
    if row.requests.upload >= MIB:
        # It resets many of these connections.
        started = [server for server in started if server.name != "gunicorn, asgi"]
    if row.setup.http2:
        # It can take this rate for a flood, and then closes the connection.
        started = [server for server in started if server.name != "uvicorn, zttp"]
    if not row.requests.upload:
        check_answers(started, [row.requests.path])
    # The first round is also the warm-up.
    ours, *peers = started
    time(ours, Rounds())
    peers = sorted(peers, key=lambda peer: time(peer, Rounds()).per_second, reverse=True)[:FINALISTS]
    # nginx runs no app, and so shows what the kernel and the load generator allow.
    kind = row.requests.path.split("/")[1]
    has_floor = row.setup == Setup(1, row.setup.connections) and kind in ("", "file", "answer")
    field = [ours, *peers, *[nginx] * has_floor]
    figures = {server.name: Rounds() for server in field}
    for number in range((settings.rounds + 1) // 2):
        first = number % len(field)
        for server in field[first:] + field[:first]:
            time(server, figures[server.name])
    mine = figures[ours.name]
    best = min(peers, key=lambda peer: median(mine.ratios_to(figures[peer.name]))).name
    return Result(row, mine, best, figures[best], figures.get(nginx.name))


def _targets(results: list[Result]) -> Iterator[Target]:
    for interface in APPS:
        ratios = [it.ratio for it in results if it.row.is_in_mean and it.row.interface == interface]
        if ratios:
            mean = geometric_mean(min(ratio, MOST_COUNTED) for ratio in ratios)
            yield Target(f"{interface}: the mean rate over the best peer's", mean, at_least=1.5)
    for result in results:
        if result.row.target > 1 or result is results[0]:
            yield Target(f"{result.row.name}: rate over the best peer's", result.ratio, result.row.target)
    if results:
        worst = max(results, key=lambda result: result.ours.p99_over(result.theirs))
        yield Target(f"{worst.row.name}: p99 over its peer's", worst.ours.p99_over(worst.theirs), at_most=1)
