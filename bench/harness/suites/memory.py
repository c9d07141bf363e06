"""What a worker holds of its own once it has served, and what loading costs."""

import json
import subprocess
from collections.abc import Sequence
from itertools import starmap
from pathlib import Path
from statistics import mean, median

from .. import processes, servers, wrk
from ..results import Measure, Settings, Target, spread, table
from ..running import Server, running
from ..tools import HOME, PYTHONS, ROOT, BenchError, Tools, output, program, python_version

GUNICORN = "gunicorn[fast]"
QUEUES = {"celery": "Celery", "pool": "multiprocessing.Pool"}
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
    paths = servers.walks(tools)
    app = servers.catalog_app(tools).having(FROZEN_WARM_UP=paths[0])
    native = servers.coldfork(tools.coldfork, "--data", tools.wordnet, name="coldfork, its own heap")
    entrants = {"native": native}
    for version in PYTHONS:
        command, name = tools.coldfork_on(version), f"coldfork, CPython {version}"
        entrants[version] = servers.coldfork(command, "--warm-up", paths[0], app=app, name=name)
        entrants[f"gunicorn {version}"] = servers.gunicorn(tools.environment(version, GUNICORN), app, "sync")
    cinderx, name = tools.environment("3.14", "cinderx"), "gunicorn with CinderX's freeze, CPython 3.14"
    entrants["CinderX"] = servers.gunicorn(cinderx, app.having(FROZEN_BY_CINDERX="1"), "sync", name)

    def measure(_: Settings) -> list[Target]:
        # Some more than one pass, because wrk stops with requests in flight.
        requests = len(paths) + 2 * wrk.CONNECTIONS
        title = "Memory after every WordNet record"
        private = dict(zip(entrants, private_memory(title, list(entrants.values()), paths, requests)))

        def target(what: str, ours: str, peer: str, at_most: float) -> Target:
            return Target(f"WordNet{what}", private[ours] / private[peer], at_most=at_most)

        over_gunicorn = "private memory over gunicorn's"
        return [
            target(f": {over_gunicorn}", "native", f"gunicorn {PYTHONS[0]}", 1 / 20),
            *(target(f", CPython {it}: {over_gunicorn}", it, f"gunicorn {it}", 1 / 8) for it in PYTHONS),
            target(", CPython 3.14: private memory over CinderX's", "3.14", "CinderX", 1),
        ]

    return measure


def task_queues(tools: Tools) -> Measure:
    """private memory of Celery's and multiprocessing's children, with and without coldfork run"""
    program("redis-server")
    commands = [("celery", tools.coldfork_for_python), *(("pool", tools.coldfork_on(it)) for it in PYTHONS)]

    def results(queue: str, command: Path, *launcher: str | Path) -> tuple[list[int], float]:
        """Each task's answer, and the mean private memory of a child after one."""
        driver = ROOT / "python/tests/task_queues.py"
        tasks = json.loads(output(command.with_name("python"), driver, queue, *launcher))
        return [task["checksum"] for task in tasks], mean(task["private_mib"] for task in tasks)

    def measure(_: Settings) -> list[Target]:
        rows, targets = [], []
        for queue, command in commands:
            name = f"{QUEUES[queue]}, CPython {python_version(command.parent)}"
            right, alone = results(queue, command)
            answers, frozen = results(queue, command, command, "run", "--")
            if answers != right:
                raise BenchError(f"{name} gave other results under coldfork run")
            rows.append([name, f"{alone:.1f}", f"{frozen:.1f}"])
            targets.append(
                Target(f"{name}: private memory under coldfork run", frozen / alone, at_most=1 / 8)
            )
        title = "Private MiB of a child that has read a table of 300,000 rows"
        table(title, ["program", "alone", "under coldfork run"], rows)
        return targets

    return measure


def django(tools: Tools) -> Measure:
    """private memory of a Django site, beside gunicorn"""
    site = HOME / "django"
    site.mkdir(exist_ok=True)
    app = servers.App("django_site:application", {"SITE_DIRECTORY": str(site)})
    # The first import migrates the database, which no server should pay for.
    settings = (f"{name}={value}" for name, value in app.environment.items())
    output("env", *settings, tools.peers / "python", "-c", "import django_site")
    warmed = app.having(FROZEN_WARM_UP=" ".join(DJANGO_PATHS))
    warm_up = [f"--warm-up={path}" for path in DJANGO_PATHS]
    entrants = [
        servers.coldfork(tools.coldfork_for_python, *warm_up, app=app),
        servers.gunicorn(tools.peers, app, "sync"),
        servers.gunicorn(tools.peers, warmed, "sync", name="the same, warmed up before the freeze"),
    ]

    def measure(_: Settings) -> list[Target]:
        title = f"Memory of a Django site after {DJANGO_REQUESTS:,} requests"
        ours, _cold, peer = private_memory(title, entrants, DJANGO_PATHS, DJANGO_REQUESTS)
        return [Target("Django: private memory over a warm gunicorn's", ours / peer, at_most=1 / 2)]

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
    pythons = [(tools.peers, "on"), (tools.peers, "off")]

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
