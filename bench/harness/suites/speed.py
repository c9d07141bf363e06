"""Requests per second, beside each peer."""

from .. import servers
from ..race import over_best, race, rate_ratios, timed
from ..results import Measure, Settings, Target
from ..tools import Tools


def healthz(tools: Tools) -> Measure:
    """a fixed answer, beside nginx, with one worker each"""
    entrants = [
        servers.coldfork(tools.coldfork, "--data", tools.wordnet, workers=1),
        servers.nginx(workers=1),
    ]

    def measure(settings: Settings) -> list[Target]:
        ratios = race("/healthz, one worker", entrants, ["/healthz"], settings)
        return [Target("/healthz: rate over nginx's", over_best(ratios), at_least=1)]

    return measure


def walks(tools: Tools) -> Measure:
    """walks over WordNet, beside bare hyper and gunicorn, with one worker each"""
    app = servers.catalog_app(tools)
    entrants = [
        servers.coldfork(tools.coldfork, "--data", tools.wordnet, workers=1),
        servers.bare_hyper(tools, workers=1),
        servers.gunicorn(tools.peers, app, "sync", workers=1),
        servers.gunicorn(tools.peers, app, "gthread", workers=1),
    ]

    def measure(settings: Settings) -> list[Target]:
        ratios = race("Walks over WordNet, one worker", entrants, servers.walks(tools), settings)
        return [
            Target("walks: rate over bare hyper's", over_best(ratios, "bare hyper"), at_least=0.95),
            Target("walks: rate over the best gunicorn's", over_best(ratios, "gunicorn"), at_least=8),
        ]

    return measure


def wsgi_catalog(tools: Tools) -> Measure:
    """the reference app's walks, beside granian, uWSGI and gunicorn"""
    paths = servers.walks(tools)
    app = servers.catalog_app(tools).having(FROZEN_WARM_UP=paths[0])
    entrants = [
        servers.coldfork(tools.coldfork_for_python, "--warm-up", paths[0], app=app),
        servers.granian(tools.peers, app),
        servers.uwsgi(tools.peers, app, keep_alive=False),
        servers.uwsgi(tools.peers, app, keep_alive=True),
        servers.gunicorn(tools.peers, app, "sync"),
        servers.gunicorn(tools.peers, app, "gthread"),
    ]

    def measure(settings: Settings) -> list[Target]:
        results = timed("WSGI catalog, walks over WordNet", entrants, paths, settings)
        ratios, p99 = rate_ratios(results), results["coldfork"].p99_over(results["uWSGI"])
        return [
            Target("WSGI catalog: p99 over uWSGI's", p99, at_most=1),
            Target("WSGI catalog: rate over the best peer's", over_best(ratios), at_least=1.1),
            Target(
                "WSGI catalog: rate over the best gunicorn's", over_best(ratios, "gunicorn"), at_least=1.5
            ),
        ]

    return measure
