"""The times that are no request's."""

import os
import signal
import subprocess
import time
from pathlib import Path
from statistics import median

from .. import servers
from ..results import Measure, Settings, Target, spread, table
from ..running import Running, Server, running
from ..tools import BenchError, Tools, output

MOST_ROUNDS = 5
RELOAD_LIMIT_SECONDS = 60
FREEZE = """
import coldfork, resource, time
def size(): return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
before = size()
table = [{"id": str(number), "tags": [number, number + 0.5]} for number in range(1_000_000)]
gibibytes, began = size() - before, time.perf_counter()
coldfork.freeze()
print((time.perf_counter() - began) / gibibytes)
"""


def starting(tools: Tools) -> Measure:
    """the time to the first answer, of a reload and of a freeze, and what `coldfork run` adds"""
    command, folder = tools.coldfork_for_python, tools.peers
    app, python = servers.App("flask_page:app"), folder / "python"
    entrants = [
        servers.coldfork_with(command, app, servers.USUAL),
        servers.granian(folder, app),
        servers.gunicorn(folder, app, "sync", "gunicorn"),
        servers.uwsgi(folder, app, keep_alive=False),
    ]

    def measure(settings: Settings) -> list[Target]:
        rounds = range(min(settings.rounds, MOST_ROUNDS))
        times = {server.name: [_start_and_reload(server) for _ in rounds] for server in entrants}
        table(
            "Flask on 4 workers: milliseconds to the first answer",
            ["server", "from the start", "from HUP, by a new load"],
            (
                [name, *(spread(it, ".0f") if all(it) else "" for it in zip(*runs))]
                for name, runs in times.items()
            ),
        )
        script: list[str | Path] = [python, "-c", "pass"]
        added = [_milliseconds(command, "run", "--", *script) - _milliseconds(*script) for _ in rounds]
        freezes = [float(output(python, "-c", FREEZE)) for _ in rounds]
        rows = [["a freeze, s a GiB", spread(freezes, ".2f")], ["`coldfork run`, ms", spread(added, ".0f")]]
        table("Without a server", ["step", "time"], rows)
        ours, *peers = (median(start for start, _ in runs) for runs in times.values())
        return [Target("time to the first answer over the best peer's", ours / min(peers), at_most=1)]

    return measure


def _start_and_reload(server: Server) -> tuple[float, float]:
    with running(server, "/loaded") as started:
        # With --preload, gunicorn's HUP forks the old code again.
        if server.name == "gunicorn":
            return started.seconds_to_answer * 1e3, 0
        began = time.monotonic()
        os.kill(started.pid, signal.SIGHUP)
        while _loaded(started) < began:
            if time.monotonic() > began + RELOAD_LIMIT_SECONDS:
                raise BenchError(f"{server.name} did not reload")
            time.sleep(0.005)
        return started.seconds_to_answer * 1e3, (time.monotonic() - began) * 1e3


def _loaded(server: Running) -> float:
    try:
        return float(server.get("/loaded"))
    except OSError:
        # Some peers lose a request as they reload.
        if server.name == "coldfork":
            raise
        return 0


def _milliseconds(*command: str | Path) -> float:
    began = time.monotonic()
    subprocess.run(command, check=True)
    return (time.monotonic() - began) * 1e3
