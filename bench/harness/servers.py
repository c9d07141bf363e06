"""coldfork with its defaults, and each peer tuned as its users would."""

import getpass
import random
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from .running import CERTIFICATE, KEY, WORKERS, Server
from .tools import ROOT, Tools, output, program, python_version
from .wrk import CONNECTIONS

NGINX_CONFIG = """
daemon off;
user {user};
worker_processes {workers};
pid nginx.pid;
error_log stderr;
events {{ worker_connections 4096; }}
http {{
    access_log off;
    server_tokens off;
    keepalive_requests 1000000000;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    sendfile on;
    upstream kept {{ server unix:socket; keepalive 64; keepalive_requests 1000000000; }}
    server {{
        listen 127.0.0.1:{port} reuseport;
        location /file/ {{ alias {files}/; }}
        location /answer/ {{ alias {files}/; }}
        location / {{ {answer} }}
    }}
}}
"""
FIXED_ANSWER = """default_type application/json; return 200 '{"status":"ok"}';"""
PASS_HTTP = 'proxy_pass http://kept; proxy_http_version 1.1; proxy_set_header Connection "";'
PASS_UWSGI = "uwsgi_pass unix:socket; uwsgi_param REQUEST_METHOD $request_method; uwsgi_param PATH_INFO $uri;"
APP_FOLDERS = ["bench/apps", "bench/catalog", "python/tests/apps"]
Command = Callable[[int, Path], Sequence[str | Path]]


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


@dataclass(frozen=True)
class Setup:
    """What a server is asked to do, whichever it is."""

    workers: int = WORKERS
    connections: int = CONNECTIONS
    threads: int = 1
    tls: bool = False
    http2: bool = False
    access_log: bool = False
    websockets: bool = False
    # It listens on a unix socket, behind an nginx whose CPU time counts as its own.
    proxied: bool = False

    def address(self, port: int, folder: Path) -> str:
        return f"unix:{folder}/socket" if self.proxied else f"127.0.0.1:{port}"

    def port_flags(self, port: int, folder: Path) -> list[str]:
        return ["--uds", f"{folder}/socket"] if self.proxied else ["--port", str(port)]

    def tls_flags(self, certificate: str, key: str) -> list[str]:
        if self.tls and not KEY.exists():
            kind = "req -x509 -noenc -newkey ec -pkeyopt ec_paramgen_curve:P-256 -days 3650 -subj /CN=bench"
            address = "subjectAltName=IP:127.0.0.1"
            output("openssl", *kind.split(), "-addext", address, "-out", CERTIFICATE, "-keyout", KEY)
        return [certificate, str(CERTIFICATE), key, str(KEY)] if self.tls else []

    def server(self, name: str, command: Command, app: App, passing: str = PASS_HTTP) -> Server:
        def behind_nginx(port: int, folder: Path) -> Sequence[str | Path]:
            front = shlex.join(map(str, _nginx(port, folder, 1, passing)))
            return ["sh", "-c", f'{front} & "$@"', "sh", *command(port, folder)]

        scheme = "https" if self.tls else "http"
        return Server(name, behind_nginx if self.proxied else command, app.environment, scheme=scheme)


USUAL = Setup()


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


def coldfork_with(command: Path, app: App, setup: Setup) -> Server:
    flags = ["serve", app.name, "-w", str(setup.workers), *setup.tls_flags("--certfile", "--keyfile")]
    flags += ["--threads", str(setup.threads)] * (setup.threads > 1) + [
        "--access-log",
        "-",
    ] * setup.access_log
    return setup.server("coldfork", lambda *place: [command, *flags, "-b", setup.address(*place)], app)


def nginx(workers: int, files: Path = Path()) -> Server:
    return Server("nginx", lambda port, folder: _nginx(port, folder, workers, FIXED_ANSWER, files))


def _nginx(port: int, folder: Path, workers: int, answer: str, files: Path = Path()) -> list[str | Path]:
    config = NGINX_CONFIG.format(
        user=getpass.getuser(), workers=workers, port=port, answer=answer, files=files
    )
    (folder / "nginx.conf").write_text(config)
    return [program("nginx"), "-p", folder, "-e", "stderr", "-c", "nginx.conf"]


def bare_hyper(tools: Tools, workers: int) -> Server:
    binary, data = tools.bare_hyper, tools.wordnet
    return Server("bare hyper", lambda port, _: [binary, data, f"127.0.0.1:{port}", str(workers)])


def gunicorn(folder: Path, app: App, worker_class: str, name: str = "", workers: int = WORKERS) -> Server:
    """`sync` is its default, and closes each connection. `gthread` keeps them alive."""
    name = name or f"gunicorn, {worker_class}, CPython {python_version(folder)}"
    return replace(_gunicorn(folder, app, worker_class, Setup(workers)), name=name)


def _gunicorn(folder: Path, app: App, worker_class: str, setup: Setup) -> Server:
    flags = ["--preload", "-w", str(setup.workers), "-k", worker_class, "--no-control-socket"]
    # A connection of HTTP/2 holds one of its threads.
    threads = setup.connections if setup.http2 and worker_class == "gthread" else setup.threads
    flags += ["--threads", str(threads), *setup.tls_flags("--certfile", "--keyfile"), "frozen:app"]
    flags += ["--access-logfile", "-"] * setup.access_log + ["--http-protocols", "h2,h1"] * setup.http2
    name = f"gunicorn, {worker_class}"
    return setup.server(name, lambda *place: [folder / "gunicorn", *flags, "-b", setup.address(*place)], app)


def granian(folder: Path, app: App, setup: Setup = USUAL, interface: str = "wsgi") -> Server:
    """No more threads for the app than it asks for, as they only contend for the GIL."""
    flags = ["--interface", interface, "--workers", str(setup.workers), "frozen:app"]
    flags += ["--blocking-threads", str(setup.threads)] if interface == "wsgi" else ["--loop", "uvloop"]
    flags += ["--http", "auto" if setup.http2 else "1", "--ws" if setup.websockets else "--no-ws"]
    flags += ["--access-log"] if setup.access_log else ["--log-level", "warning"]
    flags += setup.tls_flags("--ssl-certificate", "--ssl-keyfile")
    return setup.server(
        "granian", lambda *place: [folder / "granian", *flags, *setup.port_flags(*place)], app
    )


def uvicorn(folder: Path, app: App, setup: Setup = USUAL, parser: str = "httptools") -> Server:
    flags = ["--loop", "uvloop", "--http", parser, "frozen:app"]
    flags += ["--workers", str(setup.workers), "--no-proxy-headers", "--no-server-header"]
    flags += ["--ws-ping-interval", "3600", *setup.tls_flags("--ssl-certfile", "--ssl-keyfile")]
    flags += ["--http2"] * setup.http2 + ["--no-access-log", "--log-level", "warning"] * (
        not setup.access_log
    )
    name = "uvicorn, zttp" if parser == "zttp" else "uvicorn"
    return setup.server(name, lambda *place: [folder / "uvicorn", *flags, *setup.port_flags(*place)], app)


def uwsgi(folder: Path, app: App, setup: Setup = USUAL, *, keep_alive: bool) -> Server:
    """A kept connection holds one of its threads, so keep-alive needs a thread for each."""
    flags = ["--master", "--processes", str(setup.workers), "--module", "frozen:app", "--need-app"]
    flags += ["--single-interpreter", "--listen", "1024", *["--disable-logging"] * (not setup.access_log)]
    threads = max(setup.threads, setup.connections // setup.workers if keep_alive else 1)
    flags += ["--threads", str(threads)] * (threads > 1)
    if setup.proxied:
        flags += ["--socket"]
    else:
        flags += ["--http11-socket"] if keep_alive else ["--add-header", "Connection: close", "--http-socket"]
    return setup.server(
        "uWSGI, keep-alive" if keep_alive else "uWSGI",
        lambda *place: [folder / "pyuwsgi", *flags, setup.address(*place).removeprefix("unix:")],
        app,
        PASS_UWSGI,
    )


def wsgi_peers(folder: Path, app: App, setup: Setup) -> list[Server]:
    """Each that can do what `setup` asks. uWSGI's wheel has no TLS."""
    peers = [granian(folder, app, setup), _gunicorn(folder, app, "gthread", setup)]
    if not setup.http2 and setup.threads == 1:
        peers.append(_gunicorn(folder, app, "sync", setup))
    ways = [] if setup.tls else [False] if setup.proxied else [False, True]
    return peers + [uwsgi(folder, app, setup, keep_alive=way) for way in ways]


def asgi_peers(folder: Path, app: App, setup: Setup) -> list[Server]:
    peers = [granian(folder, app, setup, "asgi"), _gunicorn(folder, app, "asgi", setup)]
    parsers = ["zttp"] if setup.http2 else ["httptools", "zttp"]
    return peers + [uvicorn(folder, app, setup, parser) for parser in parsers]
