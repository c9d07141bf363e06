"""The memory of ASGI apps and WebSockets."""

import resource

from .. import processes, servers, sockets, wrk
from ..results import Measure, Settings, Target, table
from ..running import Server, running
from ..tools import BenchError, Tools
from .memory import private_memory
from .soak import growth

HELLO = servers.App("asgi_hello:app")
FASTAPI = servers.App("fastapi_hello:app")
FASTAPI_PATHS = [f"/items/{number}?q=word" for number in range(100)]
IDLE_SOCKETS = 10_000
SOAK_REQUESTS = 1_000_000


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
        servers.uvicorn(tools.peers, HELLO, servers.Setup(workers=1)),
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
