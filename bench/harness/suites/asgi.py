"""ASGI apps and WebSockets, beside uvicorn and granian."""

import resource
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from .. import processes, servers, sockets, wrk
from ..race import over_best, race
from ..results import Measure, Settings, Target, spread, table
from ..running import WORKERS, Running, Server, running
from ..tools import BenchError, Tools
from .memory import private_memory
from .soak import growth

HELLO = servers.App("asgi_hello:app")
FASTAPI = servers.App("fastapi_hello:app")
FASTAPI_PATHS = [f"/items/{number}?q=word" for number in range(100)]
IDLE_SOCKETS = 10_000
SOAK_REQUESTS = 1_000_000


def _uvicorn(folder: Path, app: servers.App, workers: int = WORKERS) -> Server:
    flags = ["--loop", "uvloop", "--http", "httptools", "--workers", str(workers), "--no-access-log"]
    flags += [
        "--no-proxy-headers",
        "--no-server-header",
        "--log-level",
        "warning",
        "--ws-ping-interval",
        "3600",
    ]
    return Server(
        "uvicorn",
        lambda port, _: [folder / "uvicorn", *flags, "--port", str(port), "frozen:app"],
        app.environment,
    )


def _granian(folder: Path, app: servers.App, *more: str) -> Server:
    flags = ["--interface", "asgi", "--loop", "uvloop", "--workers", str(WORKERS), "--http", "1", *more]
    flags += ["--log-level", "warning"]
    return Server(
        "granian",
        lambda port, _: [folder / "granian", *flags, "--port", str(port), "frozen:app"],
        app.environment,
    )


def _race(tools: Tools, title: str, app: servers.App, paths: list[str], target: float) -> Measure:
    ours = servers.coldfork(tools.coldfork_for_python, app=app)
    entrants = [ours, _uvicorn(tools.peers, app), _granian(tools.peers, app, "--no-ws")]

    def measure(settings: Settings) -> list[Target]:
        ratios = race(title, entrants, paths, settings)
        return [Target(f"{title}: rate over the best peer's", over_best(ratios), at_least=target)]

    return measure


def hello(tools: Tools) -> Measure:
    """an ASGI hello world, beside uvicorn and granian"""
    return _race(tools, "ASGI hello world", HELLO, ["/"], 1.25)


def fastapi(tools: Tools) -> Measure:
    """a FastAPI route, beside uvicorn and granian"""
    return _race(tools, "FastAPI", FASTAPI, FASTAPI_PATHS, 1.1)


def echo(tools: Tools) -> Measure:
    """WebSocket messages echoed, beside uvicorn and granian"""
    ours = servers.coldfork(tools.coldfork_for_python, "--ws-ping-interval=0", app=HELLO)
    entrants = [ours, _uvicorn(tools.peers, HELLO), _granian(tools.peers, HELLO)]

    def one_round(server: Running, seconds: int) -> tuple[float, float]:
        """Messages a second, and the server's CPU microseconds for each."""
        with sockets.opened(server.url, wrk.CONNECTIONS) as clients:
            before = processes.cpu_seconds(server.pid)
            echoed = sockets.echo_for(clients, seconds)
            return echoed / seconds, (processes.cpu_seconds(server.pid) - before) / echoed * 1e6

    def measure(settings: Settings) -> list[Target]:
        with ExitStack() as stack:
            started = [stack.enter_context(running(server, "/")) for server in entrants]
            for server in started:
                one_round(server, 1)
            rounds = [[one_round(it, settings.seconds) for it in started] for _ in range(settings.rounds)]
        rates = [[rate for rate, _ in figures] for figures in zip(*rounds)]
        costs = [median(cost for _, cost in figures) for figures in zip(*rounds)]
        table(
            f"WebSocket echo of {len(sockets.TEXT)} bytes: {settings.rounds} rounds of {settings.seconds} s",
            ["server", "messages/s", "CPU µs/message"],
            (
                [it.name, spread(rate, ",.0f"), f"{cost:.1f}"]
                for it, rate, cost in zip(entrants, rates, costs)
            ),
        )
        ratio = min(median(mine / theirs for mine, theirs in zip(rates[0], peer)) for peer in rates[1:])
        return [Target("WebSocket echo: rate over the best peer's", ratio, at_least=1)]

    return measure


def memory(tools: Tools) -> Measure:
    """private memory of FastAPI after every WordNet record, beside gunicorn with uvicorn's workers"""
    variables, paths = servers.catalog_app(tools).variables, servers.walks(tools)
    app, late = (servers.App(f"fastapi_catalog:{name}", variables) for name in ("app", "late"))
    command = tools.coldfork_for_python
    entrants = [
        servers.coldfork(command, app=app),
        servers.coldfork(command, "--lifespan=master", app=late, name="coldfork, loaded in a lifespan"),
        servers.gunicorn(tools.peers, app, "uvicorn_worker.UvicornWorker"),
    ]

    def measure(_: Settings) -> list[Target]:
        title, requests = "Memory of FastAPI after every WordNet record", len(paths) + 2 * wrk.CONNECTIONS
        imported, in_lifespan, peer = private_memory(title, entrants, paths, requests)
        return [
            Target("FastAPI: private memory over gunicorn's", imported / peer, at_most=1 / 8),
            Target("FastAPI, --lifespan master: the same", in_lifespan / peer, at_most=1 / 8),
        ]

    return measure


def idle(tools: Tools) -> Measure:
    """the memory of ten thousand idle WebSockets on one worker, beside uvicorn"""
    flags = ["-w1", f"--max-connections={2 * IDLE_SOCKETS}", "--ws-ping-interval=1h"]
    entrants = [
        servers.coldfork(tools.coldfork_for_python, *flags, app=HELLO),
        _uvicorn(tools.peers, HELLO, 1),
    ]

    def kibibytes_each(entrant: Server, offer: str) -> float:
        with running(entrant, "/") as server:
            before = processes.total_pss(server.pid)
            with sockets.opened(server.url, IDLE_SOCKETS, offer=offer):
                server.await_idle()
                return (processes.total_pss(server.pid) - before) * 1024 / IDLE_SOCKETS

    def measure(_: Settings) -> list[Target]:
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        if most < IDLE_SOCKETS + 2000:
            raise BenchError(f"a process may open only {most} files\nhelp: raise `ulimit -Hn` to 20000")
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        offers = {"no compression": "", "compression offered, as by a browser": sockets.BROWSERS_OFFER}
        sizes = {name: [kibibytes_each(it, offer) for it in entrants] for name, offer in offers.items()}
        table(
            f"{IDLE_SOCKETS:,} idle WebSockets on one worker: KiB of PSS each",
            ["client", *(entrant.name for entrant in entrants)],
            ([name, *(f"{size:.1f}" for size in row)] for name, row in sizes.items()),
        )
        ratio = max(ours / theirs for ours, theirs in sizes.values())
        return [Target("idle WebSockets: memory over uvicorn's", ratio, at_most=1)]

    return measure


def soak(tools: Tools) -> Measure:
    """private memory and descriptors over a million FastAPI requests"""
    entrant = servers.coldfork(tools.coldfork_for_python, app=FASTAPI)
    return lambda _: growth("FastAPI soak", entrant, FASTAPI_PATHS, SOAK_REQUESTS)
