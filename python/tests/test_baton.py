"""The app's thread does the I/O when it is free, and the I/O thread when it is not."""

import socket
import struct
from pathlib import Path

import pytest
from harness import Server, get, read_until, write_app

pytestmark = pytest.mark.usefixtures("outside_checkout")

SIZE = 32 << 20
SOURCE = f"""
    import asyncio, os, signal, time
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)

    def block():
        while not os.path.exists("go on"):
            time.sleep(0.01)

    def respond(path):
        if path == "/leave":
            print("waiting", flush=True)
            block()
        if path == "/fork" and (child := os.fork()):
            os.waitpid(child, 0)
        return b"x" * {SIZE} if path in ("/large", "/leave") else b"%d" % os.getpid()

    def wsgi(environ, start_response):
        start_response("200 OK", [])
        return [respond(environ["PATH_INFO"])]

    async def asgi(scope, receive, send):
        await send({{"type": "http.response.start", "status": 200}})
        await send({{"type": "http.response.body", "body": respond(scope["path"])}})
        if scope["query_string"]:
            asyncio.get_running_loop().call_later(0.05, lambda: (print("blocked", flush=True), block()))
"""


def serve(interface, *flags):
    write_app(SOURCE)
    return Server(f"written:{interface}", "--lifespan", "off", *flags)


@pytest.mark.parametrize("interface", ["wsgi", "asgi"])
def test_a_client_that_leaves_raises_no_sigpipe_in_the_apps_thread(interface):
    with serve(interface) as server:
        pid = server.json("/")
        for _ in range(5):
            server.send(get("/large")).close()
        with server.send(get("/leave")) as client:
            server.wait_for("waiting", exact=True)
            client.shutdown(socket.SHUT_WR)
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        Path("go on").touch()
        assert server.json("/") == pid


def test_a_child_that_returns_from_the_app_does_not_answer_the_client():
    with serve("wsgi") as server:
        assert [server.json("/fork") for _ in range(5)] == [server.json("/")] * 5


@pytest.mark.parametrize("loop", ["asyncio", "uvloop"])
def test_a_download_goes_on_while_a_timer_of_the_apps_blocks_the_loop(loop):
    with serve("asgi", "--loop", loop) as server, server.send(get("/large?block")) as client:
        server.wait_for("blocked", exact=True)
        assert client.makefile("rb").read().count(b"x") >= SIZE
        Path("go on").touch()


@pytest.mark.parametrize("interface", ["wsgi", "asgi"])
def test_an_idle_worker_keeps_its_timeouts(interface):
    with serve(interface, "--header-timeout", "300ms") as server, server.send(b"GET / HT") as client:
        assert read_until(client).startswith(b"HTTP/1.1 408")
