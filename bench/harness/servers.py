"""coldfork with its defaults, and each peer tuned as its users would."""

import random
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from .running import WORKERS, Server
from .tools import ROOT, Tools, program, python_version
from .wrk import CONNECTIONS

NGINX_CONFIG = """
daemon off;
worker_processes {workers};
pid nginx.pid;
error_log stderr;
events {{ worker_connections 4096; }}
http {{
    access_log off;
    server_tokens off;
    keepalive_requests 1000000000;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    server {{
        listen 127.0.0.1:{port} reuseport;
        location = /healthz {{ default_type application/json; return 200 '{{"status":"ok"}}'; }}
    }}
}}
"""
APP_FOLDERS = ["bench/apps", "bench/catalog", "python/tests/apps"]


@dataclass(frozen=True)
class App:
    """A WSGI app. Peers get it through bench/apps/frozen.py, and so with `gc.freeze()`."""

    name: str
    variables: Mapping[str, str] = field(default_factory=dict)

    @property
    def environment(self) -> dict[str, str]:
        path = ":".join(str(ROOT / folder) for folder in APP_FOLDERS)
        return {"PYTHONPATH": path, "FROZEN_APP": self.name, **self.variables}

    def having(self, **variables: str) -> "App":
        return App(self.name, {**self.variables, **variables})


def catalog_app(tools: Tools) -> App:
    return App("catalog:app", {"CATALOG": str(tools.wordnet)})


def walks(tools: Tools) -> list[str]:
    """A walk from every WordNet record, in a seeded order."""
    ids = random.Random(1).sample(tools.wordnet_ids, len(tools.wordnet_ids))
    return [f"/records/{key}/related" for key in ids]


def coldfork(
    command: Path, *flags: str | Path, name: str = "coldfork", app: App | None = None, workers: int = WORKERS
) -> Server:
    serve: list[str | Path] = [command, "serve", *([app.name] if app else []), "-w", str(workers), *flags]
    return Server(
        name,
        lambda port, folder: [*serve, "-b", f"127.0.0.1:{port}", "--admin", f"unix:{folder}/admin"],
        app.environment if app else {},
    )


def nginx(workers: int) -> Server:
    binary = program("nginx")

    def command(port: int, folder: Path) -> list[str | Path]:
        (folder / "nginx.conf").write_text(NGINX_CONFIG.format(workers=workers, port=port))
        return [binary, "-p", folder, "-e", "stderr", "-c", "nginx.conf"]

    return Server("nginx", command)


def bare_hyper(tools: Tools, workers: int) -> Server:
    binary, data = tools.bare_hyper, tools.wordnet
    return Server("bare hyper", lambda port, _: [binary, data, f"127.0.0.1:{port}", str(workers)])


def gunicorn(folder: Path, app: App, worker_class: str, name: str = "", workers: int = WORKERS) -> Server:
    """`sync` is its default, and closes each connection. `gthread` keeps them alive."""
    flags = ["--preload", "-w", str(workers), "-k", worker_class, "--no-control-socket"]
    return Server(
        name or f"gunicorn, {worker_class}, CPython {python_version(folder)}",
        lambda port, _: [folder / "gunicorn", *flags, "-b", f"127.0.0.1:{port}", "frozen:app"],
        app.environment,
    )


def granian(folder: Path, app: App) -> Server:
    """One thread for the app, as more only contend for the GIL."""
    flags = ["--interface", "wsgi", "--workers", str(WORKERS), "--blocking-threads", "1"]
    flags += ["--http", "1", "--no-ws", "--log-level", "warning"]
    return Server(
        "granian",
        lambda port, _: [folder / "granian", *flags, "--port", str(port), "frozen:app"],
        app.environment,
    )


def uwsgi(folder: Path, app: App, *, keep_alive: bool) -> Server:
    """A kept connection holds one of its threads, so keep-alive needs a thread for each."""
    flags = ["--master", "--processes", str(WORKERS), "--module", "frozen:app", "--need-app"]
    flags += ["--single-interpreter", "--disable-logging", "--listen", "1024"]
    if keep_alive:
        flags += ["--threads", str(CONNECTIONS // WORKERS), "--http11-socket"]
    else:
        flags += ["--add-header", "Connection: close", "--http-socket"]
    return Server(
        "uWSGI, keep-alive" if keep_alive else "uWSGI",
        lambda port, _: [folder / "pyuwsgi", *flags, f"127.0.0.1:{port}"],
        app.environment,
    )
