"""What takes time apart from requests: a start, a reload, a freeze and `coldfork run`."""

import os
import signal
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import median

from .. import servers
from ..results import Measure, Settings, Target, spread, table
from ..running import POLL_SECONDS, Server, running
from ..tools import ROOT, BenchError, Tools, output

RELOAD_LIMIT_SECONDS = 30
ROWS = 200_000, 2_000_000
SCRIPT = "import json, multiprocessing; print(json.dumps(sum(range(1000))))"


def starting(tools: Tools) -> Measure:
    """the time to the first answer and of a reload, of a freeze, and what coldfork run adds"""
    app, command = servers.App("versioned:app"), tools.coldfork_for_python
    gunicorn = servers.gunicorn(tools.peers, app, "sync", name="gunicorn")
    # uWSGI reloads by running the interpreter again, from outside its environment.
    packages = next(tools.peers.parent.glob("lib/*/site-packages"))
    for_uwsgi = app.having(PYTHONPATH=f"{app.environment['PYTHONPATH']}:{packages}")
    entrants = [
        servers.coldfork(command, app=app),
        servers.granian(tools.peers, app),
        servers.uwsgi(tools.peers, for_uwsgi, keep_alive=False),
        # With `--preload`, a reload keeps the old code.
        replace(
            gunicorn, command=lambda *place: [it for it in gunicorn.command(*place) if it != "--preload"]
        ),
    ]

    def measure(settings: Settings) -> list[Target]:
        rounds = max(settings.rounds // 3, 1)
        _servers(entrants, rounds)
        _freezes(command.with_name("python"), rounds)
        _scripts(command, settings.rounds)
        return []

    return measure


def _servers(entrants: Sequence[Server], rounds: int) -> None:
    times = defaultdict(list)
    for _ in range(rounds):
        for server in entrants:
            times[server.name].append(_start_and_reload(server))
    table(
        "Milliseconds until Django first answers, and from a HUP until its new code does",
        ["server", "start", "reload"],
        [[name, *(spread(column, ",.0f") for column in zip(*pairs))] for name, pairs in times.items()],
    )


def _start_and_reload(server: Server) -> tuple[float, float]:
    with running(server, "/") as started:
        (started.folder / "version").write_text("second")
        began = time.monotonic()
        os.kill(started.pid, signal.SIGHUP)
        while time.monotonic() < began + RELOAD_LIMIT_SECONDS:
            with suppress(OSError):
                if started.get("/") == b"second":
                    return started.start_seconds * 1e3, (time.monotonic() - began) * 1e3
            time.sleep(POLL_SECONDS)
        raise BenchError(f"{server.name} did not reload")


def _freezes(python: Path, rounds: int) -> None:
    def timed(way: str, rows: int) -> list[tuple[float, ...]]:
        runs = (output(python, ROOT / "bench/apps/freeze_time.py", way, str(rows)) for _ in range(rounds))
        return list(zip(*(map(float, run.split()) for run in runs)))

    def cells(rows: int) -> list[str]:
        (ours, size), (theirs, _) = timed("coldfork", rows), timed("gc", rows)
        return [f"{rows:,}", f"{median(size):.2f}", spread(ours, ".2f"), spread(theirs, ".2f")]

    header = ["rows", "GiB", "coldfork.freeze()", "gc.collect() and gc.freeze()"]
    table("Seconds for each GiB of a table", header, map(cells, ROWS))


def _scripts(command: Path, rounds: int) -> None:
    script: list[str | Path] = [command.with_name("python"), "-c", SCRIPT]
    ways: dict[str, list[str | Path]] = {"alone": [], "under coldfork run": [command, "run", "--"]}
    times = defaultdict(list)
    for _ in range(rounds):
        for name, launcher in ways.items():
            began = time.monotonic()
            output(*launcher, *script)
            times[name].append((time.monotonic() - began) * 1e3)
    table("A short script", ["run", "ms"], [[name, spread(each, ".0f")] for name, each in times.items()])
