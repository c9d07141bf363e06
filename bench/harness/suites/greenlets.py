"""Many clients whose requests wait, on gevent."""

import resource

from .. import servers
from ..race import over_best, rate_ratios, timed
from ..results import Measure, Settings, Target
from ..running import WORKERS, Server
from ..tools import Tools

CLIENTS = 1000
APPS = {"plain WSGI": "waits:plain", "Flask": "waits:on_flask"}


def gevent(tools: Tools) -> Measure:
    """1,000 clients of a page that waits, beside gunicorn's gevent worker and granian's threads"""
    coldfork, folder = tools.coldfork_for_python, tools.peers

    def granian(app: servers.App, threads: int) -> Server:
        """It has no greenlets. More threads wait for more requests at once, but contend for the GIL."""
        flags = ["--interface", "wsgi", "--workers", str(WORKERS), "--blocking-threads", str(threads)]
        flags += ["--backpressure", str(CLIENTS), "--http", "1", "--no-ws", "--log-level", "warning"]
        return Server(
            f"granian, {threads} threads",
            lambda port, _: [folder / "granian", *flags, "--port", str(port), "frozen:app"],
            app.environment,
        )

    def measure(settings: Settings) -> list[Target]:
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        targets = []
        for name, app in zip(APPS, map(servers.App, APPS.values())):
            entrants = [
                servers.coldfork(coldfork, "-k", "gevent", app=app),
                servers.gunicorn(folder, app, "gevent", "gunicorn, gevent"),
                *(granian(app, threads) for threads in (64, CLIENTS // WORKERS)),
            ]
            title = f"{CLIENTS:,} clients of a 10 ms wait, {name}"
            ratios = rate_ratios(timed(title, entrants, ["/"], settings, connections=CLIENTS))
            targets += [
                Target(f"gevent, {name}: over gunicorn's", over_best(ratios, "gunicorn"), at_least=1.5),
                Target(f"gevent, {name}: over granian's", over_best(ratios, "granian"), at_least=1),
            ]
        return targets

    return measure
