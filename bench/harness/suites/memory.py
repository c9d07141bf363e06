"""What a worker holds of its own once it has served, and what loading costs."""

import json
import subprocess
from collections.abc import Sequence
from itertools import product, starmap
from pathlib import Path
from statistics import mean, median

from .. import processes, servers, wrk
from ..results import Measure, Settings, Target, spread, table
from ..running import Server, running
from ..tools import HOME, BenchError, Tools, output, python_version

DJANGO_PATHS = ["/login/", "/search?q=user1", "/admin/login/"]
DJANGO_REQUESTS = 3000
CPYTHON_LOAD = """
import gc, json, sys, time
if sys.argv[1] == "off":
    gc.disable()
start = time.perf_counter()
import catalog
print(json.dumps(time.perf_counter() - start), flush=True)
input()
"""


def wordnet(tools: Tools) -> Measure:
    """private memory after every WordNet record was walked, beside gunicorn"""
    app, paths = servers.catalog_app(tools), servers.walks(tools)
    entrants = [
        servers.coldfork(tools.coldfork, "--data", tools.wordnet, name="coldfork, its own heap"),
        servers.coldfork(tools.coldfork_for_python, "--warm-up", paths[0], app=app, name="coldfork, WSGI"),
        servers.gunicorn(tools.peers, app, "sync"),
    ]

    def measure(_: Settings) -> list[Target]:
        # Some more than one pass, because wrk stops with requests in flight.
        requests = len(paths) + 2 * wrk.CONNECTIONS
        native, hosted, peer = private_memory("Memory after every WordNet record", entrants, paths, requests)
        return [
            Target("WordNet: private memory over gunicorn's", native / peer, at_most=1 / 20),
            Target("WordNet, WSGI: private memory over gunicorn's", hosted / peer, at_most=1 / 8),
        ]

    return measure


def django(tools: Tools) -> Measure:
    """private memory of a Django site, beside gunicorn"""
    site = HOME / "django"
    site.mkdir(exist_ok=True)
    app = servers.App("django_site:application", {"SITE_DIRECTORY": str(site)})
    # The first import migrates the database, which no server should pay for.
    settings = (f"{name}={value}" for name, value in app.environment.items())
    output("env", *settings, tools.peers / "python", "-c", "import django_site")
    warmed = servers.App(app.name, {**app.variables, "FROZEN_WARM_UP": " ".join(DJANGO_PATHS)})
    warm_up = [f"--warm-up={path}" for path in DJANGO_PATHS]
    entrants = [
        servers.coldfork(tools.coldfork_for_python, *warm_up, app=app),
        servers.gunicorn(tools.peers, app, "sync"),
        servers.gunicorn(tools.peers, warmed, "sync", name="the same, warmed up before the freeze"),
    ]

    def measure(_: Settings) -> list[Target]:
        title = f"Memory of a Django site after {DJANGO_REQUESTS:,} requests"
        ours, peer, _warmed = private_memory(title, entrants, DJANGO_PATHS, DJANGO_REQUESTS)
        return [Target("Django: private memory over gunicorn's", ours / peer, at_most=1 / 2)]

    return measure


def private_memory(
    title: str, entrants: Sequence[Server], paths: Sequence[str], requests: int
) -> list[float]:
    """Each server's mean private memory per worker, in MiB."""
    rows, means = [], []
    for entrant in entrants:
        with running(entrant, paths[0]) as server:
            wrk.for_requests(server.url, paths, requests)
            private = [processes.private(worker) for worker in server.workers()]
            means.append(mean(private))
            total = processes.total_pss(server.pid)
        rows.append([entrant.name, f"{means[-1]:.1f}", f"{max(private):.1f}", f"{total:.0f}"])
    table(title, ["server", "private MiB per worker", "largest", "total PSS, MiB"], rows)
    return means


def loading(tools: Tools) -> Measure:
    """the time and memory to load WordNet, beside CPython"""
    ours = servers.coldfork(tools.coldfork, "--data", tools.wordnet)
    environment = servers.catalog_app(tools).environment
    pythons = list(product([tools.peers, tools.system_peers], ["on", "off"]))

    def coldfork() -> tuple[float, float]:
        with running(ours, "/healthz") as server:
            [master] = server.stats()["masters"]
            return master["load_seconds"], processes.peak(master["pid"])

    def cpython(folder: Path, collector: str) -> tuple[float, float]:
        command: list[str | Path] = [folder / "python", "-c", CPYTHON_LOAD, collector]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe) as python:
            try:
                if not (python.stdout and (seconds := python.stdout.readline())):
                    raise BenchError(f"{folder}/python could not load the catalog")
                return json.loads(seconds), processes.peak(python.pid)
            finally:
                python.kill()

    def measure(settings: Settings) -> list[Target]:
        names = ["coldfork", *(f"CPython {python_version(at)}, collector {gc}" for at, gc in pythons)]
        rounds = [[coldfork(), *starmap(cpython, pythons)] for _ in range(settings.rounds)]
        seconds = [[load[0] for load in loads] for loads in zip(*rounds)]
        peaks = [median(load[1] for load in loads) for loads in zip(*rounds)]
        table(
            f"Loading WordNet: {settings.rounds} rounds",
            ["loader", "seconds", "peak resident MiB"],
            ([name, spread(times, ".3f"), f"{peak:.0f}"] for name, times, peak in zip(names, seconds, peaks)),
        )
        ours, *theirs = map(median, seconds)
        return [
            Target("loading: time over the best CPython's", ours / min(theirs), at_most=1 / 3),
            Target("loading: memory over the best CPython's", peaks[0] / min(peaks[1:]), at_most=1 / 2),
        ]

    return measure
