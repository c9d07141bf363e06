"""Requests per second, beside each peer."""

from .. import servers
from ..race import over_best, race
from ..results import Measure, Settings, Target
from ..tools import Tools


def healthz(tools: Tools) -> Measure:
    """a fixed answer, beside nginx"""
    entrants = [servers.coldfork(tools.coldfork, "--data", tools.wordnet), servers.nginx()]

    def measure(settings: Settings) -> list[Target]:
        ratios = race("/healthz", entrants, ["/healthz"], settings)
        return [Target("/healthz: rate over nginx's", over_best(ratios), at_least=1)]

    return measure


def walks(tools: Tools) -> Measure:
    """walks over WordNet, beside bare hyper and gunicorn"""
    app = servers.catalog_app(tools)
    entrants = [
        servers.coldfork(tools.coldfork, "--data", tools.wordnet),
        servers.bare_hyper(tools),
        servers.gunicorn(tools.peers, app, "sync"),
        servers.gunicorn(tools.peers, app, "gthread"),
    ]

    def measure(settings: Settings) -> list[Target]:
        ratios = race("Walks over WordNet", entrants, servers.walks(tools), settings)
        return [
            Target("walks: rate over bare hyper's", over_best(ratios, "bare hyper"), at_least=0.9),
            Target("walks: rate over the best gunicorn's", over_best(ratios, "gunicorn"), at_least=8),
        ]

    return measure


def wsgi_hello(tools: Tools) -> Measure:
    """a WSGI hello world, beside granian"""
    app = servers.App("hello:app")
    entrants = [servers.coldfork(tools.coldfork_for_python, app=app), servers.granian(tools.peers, app)]

    def measure(settings: Settings) -> list[Target]:
        ratios = race("WSGI hello world", entrants, ["/"], settings)
        return [Target("WSGI hello world: rate over granian's", over_best(ratios), at_least=1.3)]

    return measure


def wsgi_catalog(tools: Tools) -> Measure:
    """the reference app's walks, beside granian, uWSGI and gunicorn"""
    app, paths = servers.catalog_app(tools), servers.walks(tools)
    entrants = [
        servers.coldfork(tools.coldfork_for_python, "--warm-up", paths[0], app=app),
        servers.granian(tools.peers, app),
        servers.uwsgi(tools.peers, app, keep_alive=False),
        servers.uwsgi(tools.peers, app, keep_alive=True),
        servers.gunicorn(tools.peers, app, "sync"),
        servers.gunicorn(tools.peers, app, "gthread"),
    ]

    def measure(settings: Settings) -> list[Target]:
        ratios = race("WSGI catalog, walks over WordNet", entrants, paths, settings)
        return [
            Target("WSGI catalog: rate over the best peer's", over_best(ratios), at_least=1.1),
            Target(
                "WSGI catalog: rate over the best gunicorn's", over_best(ratios, "gunicorn"), at_least=1.5
            ),
        ]

    return measure
