"""A refork costs no answer: it waits for long responses, and is undone if its workers fail."""

import itertools
import signal
import time
from pathlib import Path

import pytest
from harness import PATIENCE, Server, Traffic, eventually, get, read_until
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

pytestmark = [pytest.mark.one_version, pytest.mark.usefixtures("outside_checkout")]

GRACE = 0.3
FALLBACK = "the first master takes over"

# What is long lasts until the file `end` exists.
APPS = """
import asyncio, os, time

owner = None

def status(path):
    global owner
    owner = owner or os.getpid()
    return 503 if path == "/always" or path == "/inherited" and owner != os.getpid() else 200

def wsgi(environ, start_response):
    start_response(f"{status(environ['PATH_INFO'])} Status", [])
    while environ["PATH_INFO"] == "/stream" and not os.path.exists("end"):
        yield b"word"
        time.sleep(0.02)
    yield b"END"

async def asgi(scope, receive, send):
    if scope["type"] == "websocket":
        await receive()
        await send({"type": "websocket.accept"})
        while text := (await receive()).get("text"):
            await send({"type": "websocket.send", "text": text})
    elif scope["type"] == "http":
        await send({"type": "http.response.start", "status": status(scope["path"])})
        while scope["path"] == "/stream" and not os.path.exists("end"):
            await send({"type": "http.response.body", "body": b"word", "more_body": True})
            await asyncio.sleep(0.02)
        await send({"type": "http.response.body", "body": b"END"})
        if scope["path"] == "/background":
            while not os.path.exists("end"):
                await asyncio.sleep(0.02)
            print("the background work is done", flush=True)
"""


def serve(app, after, *flags, workers=1):
    Path("apps.py").write_text(APPS)
    return Server(f"apps:{app}", "--refork-after", after, *flags, workers=workers)


def await_draining(server):
    """Until one worker serves, and the other has had time to stop accepting."""
    eventually(lambda: sorted(it["state"] for it in server.stats()["workers"]) == ["draining", "serving"])
    time.sleep(0.1)


def outlast_the_grace(server):
    await_draining(server)
    time.sleep(2 * GRACE)


@pytest.mark.parametrize("app", ["wsgi", "asgi"])
def test_a_candidate_finishes_its_stream_and_is_then_promoted(app):
    with serve(app, 1, "--graceful-timeout", GRACE) as server:
        with server.send(get("/stream")) as client:
            outlast_the_grace(server)
            assert server.request("/").status == 200
            Path("end").touch()
            assert b"END" in read_until(client)
        assert server.wait_for("worker promoted")["master_pid"] == server.wait_for("reforking")["worker_pid"]


def test_work_that_follows_a_response_is_not_cancelled():
    with serve("asgi", 1, "--graceful-timeout", GRACE) as server:
        server.request("/background")
        outlast_the_grace(server)
        assert not server.logged("worker promoted")
        Path("end").touch()
        server.wait_for("the background work is done")
        server.wait_for("reforked")


@pytest.mark.parametrize("ending", [signal.SIGHUP, signal.SIGTERM])
def test_a_websocket_outlives_a_refork_but_not_a_reload_or_a_stop(ending):
    with serve("asgi", 1) as server, server.send(get("/stream")) as stream:
        await_draining(server)
        with connect(f"ws://127.0.0.1:{server.port}/", proxy=None, open_timeout=PATIENCE) as client:
            Path("end").touch()
            stream.close()
            server.wait_for("reforked")
            await_draining(server)
            for word in "still", "here":
                client.send(word)
                assert client.recv(PATIENCE) == word
            server.process.send_signal(ending)
            with pytest.raises(ConnectionClosed) as closed:
                client.recv(PATIENCE)
        assert closed.value.rcvd.code == 1012
        assert not server.warnings()


@pytest.mark.parametrize("app", ["wsgi", "asgi"])
def test_the_first_master_takes_over_from_one_whose_workers_answer_with_errors(app):
    with serve(app, 20, workers=4) as server:
        with Traffic(lambda: server.request("/inherited").status) as traffic:
            assert "server errors" in server.wait_for(FALLBACK)["cause"]
            server.wait_for("no more reforks")
            eventually(lambda: [it["refork"] for it in server.stats()["workers"]] == [0] * 4)
        assert set(traffic.answers) == {200, 503}
        assert {server.request("/inherited").status for _ in range(20)} == {200}


def test_errors_that_an_app_has_always_had_are_no_alarm():
    paths = itertools.cycle(["/", "/always", "/"])
    with serve("wsgi", 20, workers=2) as server, Traffic(lambda: server.request(next(paths))) as traffic:
        server.wait_for("reforked")
        enough = len(traffic.answers) + 150
        eventually(lambda: len(traffic.answers) > enough)
        assert not server.logged(FALLBACK)
