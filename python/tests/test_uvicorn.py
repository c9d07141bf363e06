"""uvicorn's flags and variables, and the habits that they bring."""

import json
import signal
import socket
import subprocess
import time
from pathlib import Path

import pytest
from certificates import openssl
from check_config import check, unknown
from clients import Cut, Http1, Http2
from h2.exceptions import ProtocolError
from harness import APPS, COLDFORK, ENVIRONMENT, PATIENCE, Server, coldfork, eventually, get, read_until

pytestmark = [pytest.mark.real_apps, pytest.mark.usefixtures("outside_checkout")]

APP = "uvicorn_site:app"


def options():
    from uvicorn.main import main

    return [it for it in main.params if it.name not in ("app", "version")]


def test_each_flag_of_uvicorns_is_known():
    flags = [
        [flag] if it.is_flag else [flag, "1"] for it in options() for flag in it.opts + it.secondary_opts
    ]
    assert len(flags) > 50 and not unknown([*flags, ["--version"]])
    assert "--novel" in unknown([*flags, ["--novel"]])


def test_each_variable_of_uvicorns_is_read():
    for option in options():
        variable = f"UVICORN_{option.name.upper()}"
        assert f"{variable} is not UTF-8" in check(APP, **{variable: "\udcff"})["said"]


def test_uvicorns_own_defaults_are_all_taken():
    defaults = {it.name: it.default for it in options() if isinstance(it.default, str | int | float)}
    settings = check(APP, **{f"UVICORN_{name.upper()}": str(it) for name, it in defaults.items()})
    assert (settings["said"], settings["backlog"], settings["bind"]) == ("", 2048, ["127.0.0.1:8000"])


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--host :: --port=9", {"bind": ["[::]:9"]}),
        ("--host 0.0.0.0", {"bind": ["0.0.0.0:8000"]}),
        ("--uds a.sock --port 9", {"bind": ["unix:a.sock"]}),
        ("--fd 5", {"bind": ["fd://5"]}),
        ("--timeout-keep-alive 75 --limit-concurrency 9", {"keep-alive": 75, "max-connections": 9}),
        (
            "--limit-max-requests 9 --limit-max-requests-jitter 2",
            {"max-requests": 9, "max-requests-jitter": 2},
        ),
        ("--timeout-graceful-shutdown 8.0", {"graceful-timeout": 10}),
        ("--h11-max-incomplete-event-size 1000000", {"max-header-size": 1000000}),
        ("--ssl-cert-reqs 2 --ssl-ca-certs a.pem", {"cert-reqs": 2, "ca-certs": "a.pem"}),
        ("--no-access-log --access-log", {"access-logfile": "-"}),
        ("--access-log --no-access-log", {"access-logfile": None}),
        ("--access-log a.log", {"access-logfile": "a.log"}),
        ("--no-proxy-headers --forwarded-allow-ips *", {"forwarded-allow-ips": ""}),
        ("--no-proxy-headers --proxy-headers --forwarded-allow-ips *", {"forwarded-allow-ips": "*"}),
        ("--interface wsgi --http h11", {"threads": 10}),
    ],
)
def test_a_flag_becomes_one_of_ours(flags, expected):
    settings = check(APP, *flags.split())
    assert {key: settings.get(key) for key in expected} == expected, settings["said"]


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--port 9 -b:1", "--port and --bind clash"),
        ("--http own:Protocol", "cannot use own:Protocol"),
        ("--header X-A", "NAME:VALUE"),
        ("--header Content-Length:1", "frames a response"),
        ("--env-file missing", "missing is no file"),
        ("--timeout-keep-alive soon", "--timeout-keep-alive"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(flags, said):
    settings = check(APP, *flags.split())
    assert settings["failed"] and said in settings["said"], settings["said"]


def test_a_variable_comes_after_the_flags_and_our_own_variables():
    variables = {"UVICORN_APP": APP, "UVICORN_HOST": "0.0.0.0", "UVICORN_PORT": "1", "UVICORN_BACKLOG": "1"}
    variables |= {"UVICORN_WORKERS": "3", "WEB_CONCURRENCY": "4", "COLDFORK_BACKLOG": "2"}
    settings = check("--port=2", **variables, UVICORN_HEADERS="A:1 B:2", UVICORN_RELOAD="y")
    expected = {"app": APP, "bind": ["0.0.0.0:2"], "workers": 3, "backlog": 2, "reload": True}
    assert {**expected, "response-header": ["A:1", "B:2"]}.items() <= settings.items()
    assert check("-b:3", **variables)["bind"] == ["0.0.0.0:3"]
    assert check("--access-log", "other:app", **variables)["app"] == "other:app"
    # gunicorn would not read them.
    assert check(APP, "-k", "uvicorn.workers.UvicornWorker", **variables)["workers"] == 4


def test_only_settings_that_are_plainly_uvicorns_bring_its_defaults():
    def habits(*flags, **variables):
        settings = check(APP, *flags, PORT="1", **variables)
        return [settings[key] for key in ("bind", "drain-on-int", "timeout", "load-timeout")]

    assert habits("--proxy-headers") == habits(UVICORN_LOOP="auto") == [["127.0.0.1:8000"], True, 0, 0]
    assert habits() == habits("--proxy-headers", "-ksync") == [["0.0.0.0:1"], False, "30s", "5m"]
    assert habits("--proxy-headers", "--timeout=9")[2] == 9
    assert check(APP, "--port=1")["workers"] == 1
    assert check(APP, "--port=1", WEB_CONCURRENCY="5")["workers"] == 5


def test_a_request_is_answered_as_under_uvicorn():
    Path("lib").mkdir()
    Path("lib/factory.py").write_text("from uvicorn_site import make")
    Path("a.env").write_text(
        "export A='1 2'\nB=${A}3\nKEPT=file\nFORWARDED_ALLOW_IPS=\nUVICORN_ROOT_PATH=/b\n"
    )
    flags = "--factory --app-dir lib --env-file a.env --header X-A:1 --no-date-header --ws none".split()
    variables = {"KEPT": "process", "UVICORN_ROOT_PATH": "/api"}
    with Server("factory:make", *flags, "--header", "Server: a, b", env=variables) as server:
        headers = {"X-Forwarded-For": "192.0.2.1", "Upgrade": "websocket", "Connection": "upgrade"}
        headers |= {"Cookie": "a" * 60_000, **{f"X-{number}": "1" for number in range(200)}}
        response = server.request("/?" + "a" * 60_000, headers=headers)
        facts = json.loads(response.data)
        assert (facts["type"], facts["root_path"], facts["client"][0]) == ("http", "/api", "127.0.0.1")
        assert [facts["env"].get(it) for it in ("B", "KEPT", "SERVER_SOFTWARE")] == ["1 23", "process", None]
        assert sorted(response.headers.get_all("X-A")) == ["1", "own"]
        assert (response.headers["Server"], response.headers["Date"]) == ("a, b", None)
        with Http2(server.port) as client:
            headers = client.ask("/")[1]
        assert headers["server"] == "a, b" and "date" not in headers


def test_the_variables_turn_tls_on_and_give_the_keys_password(authority):
    pair = authority.sign("uvicorn")
    openssl("pkey", "-in", pair.key, "-aes256", "-passout", "pass:sesame", "-out", "locked.key")
    variables = {"UVICORN_SSL_CERTFILE": pair.cert, "UVICORN_SSL_KEYFILE": "locked.key"}
    with Server(APP, env={**variables, "UVICORN_SSL_KEYFILE_PASSWORD": "sesame"}) as server:
        with Http1(server.port, authority.client()) as client:
            assert json.loads(client.ask("/")[2])["scheme"] == "https"
    flags = "--ssl-certfile", pair.cert, "--ssl-keyfile=locked.key", "--ssl-keyfile-password=barley"
    assert "this password does not open" in coldfork("serve", APP, "--port=0", *flags).stderr
    shown = coldfork(
        "serve", APP, "--check-config", *(flag.replace("barley", "sesame") for flag in map(str, flags))
    )
    assert "keyfile-password is set" in shown.stdout and "sesame" not in shown.stdout + shown.stderr


def test_a_socket_is_taken_by_its_descriptor():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        command = [COLDFORK, "serve", APP, "--app-dir", APPS, "--fd", str(listener.fileno())]
        with subprocess.Popen(command, env=ENVIRONMENT, pass_fds=[listener.fileno()]) as process:
            try:
                eventually(lambda: listener.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN))
                with Http1(listener.getsockname()[1]) as client:
                    assert client.ask("/")[0] == 200
            finally:
                process.terminate()


@pytest.mark.parametrize("is_repeated", [False, True])
def test_the_first_int_drains_and_a_second_stops_at_once(is_repeated):
    with Server(APP, "--proxy-headers") as server, server.send(get("/held")) as client:
        server.wait_for("held")
        server.process.send_signal(signal.SIGINT)
        server.wait_for("stopping")
        if is_repeated:
            server.process.send_signal(signal.SIGINT)
        else:
            Path("released").touch()
            server.wait_for("shut down")
        assert read_until(client).startswith(b"HTTP/1.1 200") != is_repeated
        assert server.process.wait(PATIENCE) == 0


STREAMS = """
import asyncio, contextlib, multiprocessing, signal, time
from sse_starlette import EventSourceResponse
from starlette.applications import Starlette
from starlette.responses import JSONResponse, StreamingResponse
from starlette.routing import Route

stopping = asyncio.Event()

async def ticks(until):
    while not until.is_set():
        yield "tick"
        await asyncio.sleep(0.05)

@contextlib.asynccontextmanager
async def lifespan(_):
    {startup}
    yield

def terminate_child(_):
    child = multiprocessing.get_context("fork").Process(target=time.sleep, args=[600])
    child.start(), child.terminate(), child.join()
    return JSONResponse(child.exitcode)

app = Starlette(lifespan=lifespan, routes=[
    Route("/library", lambda _: EventSourceResponse(ticks(asyncio.Event()))),
    Route("/own", lambda _: StreamingResponse(ticks(stopping))),
    Route("/child", terminate_child),
])
"""


@pytest.mark.parametrize(
    ("path", "startup", "flags"),
    [
        ("/library", "pass", []),
        ("/library", "pass", ["--refork-after=1000"]),
        ("/library", "signal.signal(15, lambda *_: None)", []),
        ("/own", "signal.signal(15, lambda *_: stopping.set())", ["--proxy-headers"]),
        ("/own", "asyncio.get_running_loop().add_signal_handler(15, stopping.set)", ["--proxy-headers"]),
    ],
)
def test_a_stream_that_would_end_at_uvicorns_stop_ends_at_ours(path, startup, flags):
    Path("streams.py").write_text(STREAMS.format(startup=startup))
    with Server("streams:app", "--graceful-timeout=1h", *flags) as server, server.send(get(path)) as client:
        read_until(client, b"tick")
        assert server.stop() == 0


def test_a_stream_goes_on_after_a_refork_and_a_child_can_be_terminated():
    Path("streams.py").write_text(STREAMS.format(startup="pass"))
    with Server("streams:app", "--refork-after=1") as server:
        assert server.json("/child") == -signal.SIGTERM
        server.wait_for("worker started", refork=1)
        server.wait_for("worker exited")
        with server.send(get("/library")) as client:
            assert all(b"tick" in read_until(client, b"tick") for _ in range(15))


def test_a_lame_duck_accepts_and_keeps_nothing_alive():
    with Server(APP, "--timeout-lame-duck=600", "--graceful-timeout=0.1") as server:
        assert server.request("/").headers["Connection"] is None
        server.process.terminate()
        eventually(lambda: server.request("/").headers["Connection"] == "close")
        # Past --graceful-timeout, which has yet to begin.
        time.sleep(0.3)
        assert server.request("/").status == 200


def test_an_old_connection_is_closed_after_a_response():
    with Server(APP, "--limit-connection-max-age=1", "--keep-alive=1h") as server:
        began = time.monotonic()
        with Http2(server.port) as new, Http1(server.port) as old:
            assert new.ask("/")[0] == 200
            eventually(lambda: old.ask("/")[1].get("connection") == "close")
            assert time.monotonic() - began >= 0.9
            # The library takes any frame that follows a GOAWAY for an error.
            with pytest.raises((Cut, ProtocolError)):
                eventually(lambda: new.ask("/")[0] != 200)


@pytest.mark.parametrize(
    ("flag", "lines"), [("--http2", 1), ("--no-access-log", 0), ("--log-level=error", 0)]
)
def test_a_log_config_gets_uvicorns_access_lines(flag, lines):
    handlers = {"file": {"class": "logging.FileHandler", "filename": "a.log"}}
    root = {"level": "INFO", "handlers": ["file"]}
    Path("log.json").write_text(json.dumps({"version": 1, "handlers": handlers, "root": root}))
    command = [COLDFORK, "serve", APP, "--app-dir", APPS, "--uds=a.sock", "--log-config=log.json", flag]
    with subprocess.Popen(command, env=ENVIRONMENT) as process, socket.socket(socket.AF_UNIX) as client:
        try:
            eventually(lambda: client.connect_ex("a.sock") == 0)
            client.sendall(get("/page"))
            assert b"SERVER_SOFTWARE" not in read_until(client)
        finally:
            process.terminate()
    assert Path("a.log").read_text().count(' - "GET /page HTTP/1.1" 200') == lines


def test_reload_watches_what_uvicorn_would():
    Path("src/made").mkdir(parents=True)
    Path("src/pages").mkdir()
    flags = "--reload --reload-dir src --reload-include *.html --reload-exclude made".split()
    with Server(APP, *flags) as server:
        # The first file that has changed is named, and these two come first.
        for name in "a.py", "src/made/a.py", "src/pages/a.html":
            Path(name).touch()
        assert server.wait_for("a file has changed")["file"] == "src/pages/a.html"
