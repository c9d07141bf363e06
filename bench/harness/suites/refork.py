"""What reforking saves on real apps that nobody has warmed up."""

import http.client
import json
import random
import shutil
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from statistics import mean

from .. import processes, servers
from ..results import Measure, Settings, Target, table
from ..running import Running, Server, running
from ..tools import HOME, ROOT, BenchError, Tools, output

# How often each worker that is measured has served each page, on average.
VISITS = 4
# One user browses until so many visits to every page, and seconds, have brought no refork.
QUIET_VISITS, QUIET_SECONDS = 8, 4
# The best that were found.
WAGTAIL_LIST, FASTAPI_LIST = "100", "100,400"


@dataclass(frozen=True)
class Site:
    app: servers.App
    folder: Path
    paths: list[str]
    headers: dict[str, str]
    worker_class: str


@dataclass(frozen=True)
class Memory:
    private: float
    total_pss: float
    reforks: int | None


def wagtail(tools: Tools) -> Measure:
    """Wagtail under a logged-in editor, with 4 and 16 workers, beside gunicorn"""
    command = tools.coldfork_for_python
    site = wagtail_site(command.parent)

    def measure(_: Settings) -> list[Target]:
        few = compare("Wagtail", site, command, 4, ["off", "auto", WAGTAIL_LIST])
        many = compare("Wagtail", site, command, 16, ["auto"])
        targets = [_auto_beside_list("Wagtail", few, WAGTAIL_LIST)]
        targets += beside_plain("Wagtail", few)
        for workers, found, most_pss in (4, few, 0.7), (16, many, 0.45):
            ours, peer, what = found["auto"], found["preload"], f"Wagtail, {workers} workers, reforked"
            targets += [
                Target(f"{what}: private memory over gunicorn's", ours.private / peer.private, at_most=0.3),
                Target(f"{what}: all PSS over gunicorn's", ours.total_pss / peer.total_pss, at_most=most_pss),
            ]
        return targets

    return measure


def fastapi(tools: Tools) -> Measure:
    """FastAPI with SQLAlchemy and Jinja, reforked, beside gunicorn with uvicorn's workers"""
    command, folder = tools.coldfork_for_python, HOME / "fastapi-admin"
    folder.mkdir(exist_ok=True)
    paths = output("env", "-C", folder, command.with_name("python"), ROOT / "bench/apps/fastapi_admin.py")
    site = Site(servers.App("fastapi_admin:app"), folder, paths.split(), {}, "uvicorn_worker.UvicornWorker")

    def measure(_: Settings) -> list[Target]:
        found = compare("FastAPI", site, command, 4, ["off", "auto", FASTAPI_LIST])
        return [_auto_beside_list("FastAPI", found, FASTAPI_LIST)]

    return measure


def beside_plain(name: str, found: dict[str, Memory]) -> list[Target]:
    bounds = ("off", "with no flag", 0.3), ("auto", "reforked", 0.1)
    return [
        Target(f"{name}, {how}: private memory over plain gunicorn's", ratio, at_most=most)
        for key, how, most in bounds
        for ratio in [found[key].private / found["plain"].private]
    ]


def _auto_beside_list(name: str, found: dict[str, Memory], counts: str) -> Target:
    ratio = found["auto"].total_pss / found[counts].total_pss
    return Target(f"{name}: all PSS with --refork-after auto, over {counts}", ratio, at_most=1.2)


def wagtail_site(programs: Path) -> Site:
    """Its starter site, with the production settings."""
    folder, variables = HOME / "wagtail", {"DJANGO_SETTINGS_MODULE": "demo.settings.production"}
    if not (saved := folder / "editor.json").exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        output(programs / "wagtail", "start", "demo", folder)
        there = ["env", "-C", str(folder), "PYTHONPATH=.", *map("=".join, variables.items())]
        saved.write_text(output(*there, programs / "python", ROOT / "bench/apps/wagtail_setup.py"))
    editor = json.loads(saved.read_text())
    app = servers.App("demo.wsgi:application", variables)
    return Site(app, folder, editor["paths"], {"Cookie": editor["cookie"]}, "sync")


def compare(name: str, site: Site, command: Path, workers: int, whens: Sequence[str]) -> dict[str, Memory]:
    def server(title: str, *words: str | Path) -> Server:
        def line(port: int, folder: Path) -> list[str | Path]:
            admin = ["--admin", f"unix:{folder}/admin"] if words[0] == command else []
            return [*words, "--chdir", site.folder, "-w", str(workers), "-b", f"127.0.0.1:{port}", *admin]

        return Server(title, line, site.app.environment)

    gunicorn: list[str | Path] = [command.with_name("gunicorn"), "--no-control-socket", "-t", "120"]
    gunicorn += ["-k", site.worker_class]
    entrants = {
        "plain": server("gunicorn", *gunicorn, site.app.name),
        "preload": server("gunicorn --preload, with gc.freeze()", *gunicorn, "--preload", "frozen:app"),
    }
    for when in whens:
        flags = [] if when == "off" else ["--refork-after", when]
        entrants[when] = server(" ".join(["coldfork", *flags]), command, "serve", site.app.name, *flags)

    found, rows = {}, []
    for key, entrant in entrants.items():
        with running(entrant, site.paths[0]) as started:
            found[key] = it = _measure(started, site, workers, reforks=key in whens and key != "off")
        rows.append([entrant.name, f"{it.private:.1f}", f"{it.total_pss:.0f}", str(it.reforks or "")])
    title = f"{name}, {workers} workers, after {VISITS * len(site.paths)} requests each, with no warm-up"
    table(title, ["server", "private MiB a worker", "PSS of all processes, MiB", "reforks"], rows)
    return found


def _measure(server: Running, site: Site, workers: int, *, reforks: bool) -> Memory:
    """The workers that are measured have served the same load under every server."""
    count = None
    while True:
        if reforks:
            count = _browse_until_quiet(server, site)
        paths = site.paths * VISITS * workers
        random.Random(1).shuffle(paths)
        with ThreadPoolExecutor(workers) as clients:
            list(clients.map(lambda path: _visit(server, site, [path]), paths))
        server.await_idle()
        if not reforks or _finished_reforks(server) == count:
            break
    leaves = [pid for pid in processes.tree(server.pid) if not processes.children(pid)]
    pids = [it["pid"] for it in server.stats()["workers"]] if reforks else leaves
    if len(pids) != workers:
        raise BenchError(f"{server.name} has {len(pids)} workers, and not {workers}")
    return Memory(mean(map(processes.private, pids)), processes.total_pss(server.pid), count)


def _browse_until_quiet(server: Running, site: Site) -> int:
    """One user on one connection warms a worker as well as many would, and sooner."""
    count, visits, since = 0, 0, time.monotonic()
    with closing(_connect(server)) as connection:
        while visits < QUIET_VISITS or time.monotonic() < since + QUIET_SECONDS:
            _request(connection, site, site.paths)
            visits += 1
            if _finished_reforks(server) != count:
                connection.close()
                while (finished := _finished_reforks(server)) is None:
                    time.sleep(0.2)
                count, visits, since = finished, 0, time.monotonic()
    return count


def _finished_reforks(server: Running) -> int | None:
    """`None` during one."""
    stats = server.stats()
    if stats["refork_refusals"] or stats["refork_fallbacks"]:
        raise BenchError(f"{server.name} could not refork")
    is_over = not stats["reforking"] and all(it["state"] == "serving" for it in stats["workers"])
    return int(stats["reforks"]) if is_over else None


def _connect(server: Running) -> http.client.HTTPConnection:
    return http.client.HTTPConnection(server.url.removeprefix("http://"), timeout=120)


def _visit(server: Running, site: Site, paths: list[str]) -> None:
    with closing(_connect(server)) as connection:
        _request(connection, site, paths)


def _request(connection: http.client.HTTPConnection, site: Site, paths: list[str]) -> None:
    for path in paths:
        connection.request("GET", path, headers=site.headers)
        response = connection.getresponse()
        response.read()
        if response.status != 200:
            raise BenchError(f"{path} was answered with {response.status}")
