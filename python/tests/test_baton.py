"""The app's thread does the I/O when it is free, and the I/O thread when it is not."""

import contextlib
import os
import signal
import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness import Server, Traffic, get, read_until, suspend, write_app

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


def test_every_thread_is_woken_while_requests_wait():
    app = write_app("""
        import threading
        barrier = threading.Barrier(5)
        def meets(environ, start_response):
            start_response("200 OK", [])
            return [b"%d" % (environ["PATH_INFO"] == "/meet" and barrier.wait())]
    """).replace(":app", ":meets")
    with Server(app, "--threads", 6) as server, ThreadPoolExecutor(5) as pool:
        with Traffic(lambda: server.json("/")):
            for _ in range(40):
                assert sorted(pool.map(server.json, ["/meet"] * 5)) == [0, 1, 2, 3, 4]


def test_a_thread_that_blocks_after_a_run_of_quick_requests_holds_up_no_other():
    with serve("wsgi", "--threads", 2) as server:
        (pid,) = {server.json("/") for _ in range(500)}
        with server.send(get("/leave")) as client:
            server.wait_for("waiting", exact=True)
            assert {server.json("/") for _ in range(50)} == {pid}
            Path("go on").touch()
            assert client.makefile("rb").read().count(b"x") >= SIZE


def test_a_worker_whose_threads_are_shut_out_of_the_gil_stops_accepting():
    app = write_app("""
        import ctypes
        sleep_with_gil = ctypes.PyDLL(None).sleep
        def answer():
            sleep_with_gil(600)
    """)
    with Server(app, "--threads", 8, "--log-level", "debug") as server:
        # More than it has threads, so that one is left to wait.
        clients = [server.send(get("/")) for _ in range(9)]
        server.wait_for("stops accepting")
        server.process.kill()
        for client in clients:
            client.close()


TOGETHER = """
    import itertools, os
    changes = itertools.count(1)
    def act(path):
        if path in ("/change", "/fail") and next(changes) == 3:
            os._exit(1)
        assert path != "/fail"
        return b"%d" % os.getpid() if path == "/" else path.encode()

    def wsgi(environ, start_response):
        start_response("200 OK", [])
        return [act(environ["PATH_INFO"])]

    async def asgi(scope, receive, send):
        body = act(scope["path"])
        await send({"type": "http.response.start", "status": 200})
        if scope["path"].startswith("/file"):
            with open("report", "wb") as report:
                report.write(body)
            await send({"type": "http.response.pathsend", "path": os.path.abspath("report")})
        else:
            await send({"type": "http.response.body", "body": body})
"""


def answers_in_one_batch(interface, flags, method, paths):
    write_app(TOGETHER)
    with Server(f"written:{interface}", "--lifespan", "off", *flags) as server:
        clients = [server.connect() for _ in paths]
        for client in clients:
            client.request("GET", "/")
            pid = int(client.getresponse().read())
        suspend(pid)
        for client, path in zip(clients, paths):
            client.request(method, path)
        os.kill(pid, signal.SIGCONT)
        answers = []
        for client in clients:
            with contextlib.suppress(ConnectionError):
                answers.append(client.getresponse().read().decode())
        return answers


@pytest.mark.parametrize("interface, flags", [("wsgi", []), ("wsgi", ["-k", "gevent"]), ("asgi", [])])
def test_a_crash_loses_no_answer_to_a_change_that_was_made_before_it(interface, flags):
    assert answers_in_one_batch(interface, flags, "POST", ["/change"] * 3) == ["/change"] * 2


@pytest.mark.parametrize("interface, flags", [("wsgi", []), ("wsgi", ["-k", "gevent"]), ("asgi", [])])
def test_a_crash_loses_no_news_of_a_change_that_failed_before_it(interface, flags):
    assert len(answers_in_one_batch(interface, flags, "POST", ["/fail"] * 3)) == 2


def test_each_client_gets_a_file_as_its_own_request_left_it():
    paths = [f"/file{n}" for n in range(4)]
    assert answers_in_one_batch("asgi", [], "GET", paths) == paths


def test_a_child_that_returns_a_long_stream_ends():
    app = write_app("""
        import os
        def stream(environ, start_response):
            start_response("200 OK", [])
            yield b"status "
            if child := os.fork():
                yield b"%d" % os.waitpid(child, 0)[1]
            else:
                yield from [b"child"] * 1000
    """)
    with Server(app.replace(":app", ":stream")) as server:
        assert server.request("/").data == b"status 0"


def test_a_stream_frees_the_blocks_that_it_has_sent():
    app = write_app("""
        import sys, time
        def stream(environ, start_response):
            start_response("200 OK", [])
            blocks = [bytes(100_000) for _ in range(60)]
            for number in range(60):
                yield blocks[number]
                # The I/O thread then sends it.
                time.sleep(0.005)
            yield b"%d" % sum(sys.getrefcount(blocks[number]) > 2 for number in range(60))
    """)
    with Server(app.replace(":app", ":stream")) as server:
        assert int(server.request("/").data.lstrip(b"\0")) < 40
