"""Workers on demand, for WSGI and ASGI apps."""

import contextlib
import os
import textwrap
from pathlib import Path

import pytest
from freezing import needs_immortals
from harness import COLDFORK, PATIENCE, Server, Traffic, eventually, get, read_until, write_app
from websockets.sync.client import connect

pytestmark = [pytest.mark.one_version, pytest.mark.usefixtures("outside_checkout")]

ON_DEMAND = "--max-workers", 4, "--worker-idle-timeout", "300ms"
HOLD = """
    import asyncio, os, time
    def hold():
        os.write(1, b"holding in %d\\n" % os.getpid())
        while not os.path.exists("go"):
            time.sleep(0.02)
"""
WSGI = (
    HOLD
    + """
    def answer():
        if request["PATH_INFO"] == "/hold":
            hold()
        time.sleep(float(request["QUERY_STRING"] or 0))
        return os.getpid()
"""
)
ASGI = (
    HOLD
    + """
    async def app(scope, receive, send):
        if scope["type"] == "websocket":
            await receive()
            await send({"type": "websocket.accept"})
            while (await receive())["type"] == "websocket.receive":
                await send({"type": "websocket.send", "text": str(os.getpid())})
        elif scope["type"] == "http":
            if scope["path"] == "/hold":
                hold()
            await send({"type": "http.response.start", "status": 200, "headers": []})
            await send({"type": "http.response.body", "body": b"%d" % os.getpid()})
"""
)


def holders(server):
    return [int(it["message"].split()[-1]) for it in server.logged("holding in")]


def pids(server):
    return {it["pid"] for it in server.stats()["workers"]}


@pytest.mark.parametrize("threads", [1, 3])
def test_requests_that_came_on_kept_connections_get_new_workers(threads):
    with Server(write_app(WSGI), *ON_DEMAND, "--threads", threads) as server:
        first, clients = pids(server), [server.connect() for _ in range(4 * threads)]
        for client in clients:
            client.request("GET", "/")
            client.getresponse().read()
        for client in clients:
            client.request("GET", "/hold")
        eventually(lambda: len(holders(server)) == len(clients))
        assert len({*holders(server)}) == 4
        Path("go").touch()
        for client in clients:
            with contextlib.closing(client):
                assert client.getresponse().status == 200
        # A trickle reaches every worker, and keeps none.
        eventually(lambda: server.json("/") and pids(server) == first)
    assert not server.warnings()


def test_workers_with_idle_connections_take_the_next_burst_and_then_shed_them():
    with Server(write_app(WSGI), *ON_DEMAND, "--keep-alive", "10m") as server:
        clients = []

        def hold_in_four():
            before, new = len(holders(server)), [server.connect() for _ in range(4)]
            for count, client in enumerate(new, 1):
                client.request("GET", "/hold")
                eventually(lambda count=count: len(holders(server)) == before + count)
            Path("go").touch()
            assert all(it.getresponse().read() for it in new)
            Path("go").unlink()
            clients.extend(new)

        def is_closed_by_next_answer(client):
            client.request("GET", "/")
            return client.getresponse().read() and not client.sock

        hold_in_four()
        eventually(lambda: is_closed_by_next_answer(clients[-1]))
        hold_in_four()
        eventually(lambda: [*map(is_closed_by_next_answer, clients)] and len(pids(server)) == 1)


def test_a_blocked_loop_gets_a_sibling_which_stays_for_its_websocket():
    Path("on_loop.py").write_text(textwrap.dedent(ASGI))
    with Server("on_loop:app", *ON_DEMAND) as server, contextlib.ExitStack() as stack:
        [first], clients = pids(server), []

        def hold_another():
            clients.append(stack.enter_context(server.send(get("/hold"))))
            return len({*holders(server)}) == 4

        eventually(hold_another)
        Path("go").touch()
        assert all(b"200 OK" in read_until(it) for it in clients)
        stack.close()
        eventually(lambda: pids(server) == {first})

        Path("go").unlink()
        held = len(holders(server))
        stack.enter_context(server.send(get("/hold")))
        eventually(lambda: len(holders(server)) > held)
        # A connection that is left waiting shows that the worker knows its loop to be blocked.
        eventually(lambda: stack.enter_context(server.send(get("/"))) and len(pids(server)) > 1)
        socket = stack.enter_context(connect(f"ws://127.0.0.1:{server.port}/", proxy=None))
        Path("go").touch()
        since = server.stats()["uptime_seconds"]
        while server.stats()["uptime_seconds"] < since + 1:
            socket.send("who")
            assert int(socket.recv(PATIENCE)) != first
        stack.close()
        eventually(lambda: pids(server) == {first})


def test_none_is_forked_when_the_cpus_are_short():
    app = write_app("""
        import os
        def answer():
            os.write(1, b"holding in %d\\n" % os.getpid())
            while True: pass
    """)
    program = "taskset", "-c", min(os.sched_getaffinity(0)), COLDFORK
    with Server(app, *ON_DEMAND, program=program) as server, server.send(get("/")):
        server.wait_for("holding")
        with server.send(get("/")):
            eventually(lambda: server.stats()["demand"]["limited_by"] == "cpus")
            assert server.stats()["demand"]["added"] == 0


def test_no_request_fails_as_workers_come_go_are_recycled_and_are_reforked():
    flags = "--max-workers", 4, "--worker-idle-timeout", "100ms", "--max-requests", 40, "--refork-after", 10
    with Server(write_app(WSGI), *flags) as server, Traffic(lambda: server.json("/"), clients=1):
        for _ in range(2):
            eventually(lambda: server.stats()["reforks"])
            with Traffic(lambda: server.json("/?0.03"), clients=6):
                eventually(lambda: (it := server.stats()["demand"])["added"] - it["let_go"] == 3)
            eventually(lambda: len(pids(server)) == 1)
    assert not server.warnings()


def test_a_worker_that_goes_idle_gives_back_what_it_has_freed():
    app = write_app("""
        kept = []
        def answer():
            blocks = [b"x" * 50_000 + b"%d" % it for it in range(1000)]
            kept.append(blocks[-1])
    """)
    with Server(app) as server:
        server.json("/")
        eventually(lambda: server.stats()["workers"][0]["private_bytes"] < 25 << 20)


@needs_immortals
@pytest.mark.parametrize("name", ["app", "asgi"])
def test_an_idle_worker_gives_back_the_pools_between_the_objects_that_it_keeps(name):
    source = """
        import json
        async def asgi(scope, receive, send):
            await send({"type": "http.response.start", "status": 200})
            await send({"type": "http.response.body", "body": json.dumps(answer()).encode()})
        kept = []
        def answer():
            blocks = [b"%d" % it * 60 for it in range(100_000, 250_000)]
            kept.extend(blocks[::1500])
            return sum(int(it[-6:]) for it in blocks + kept[:100])
    """
    right = sum(range(100_000, 250_000)) + sum(range(100_000, 250_000, 1500))
    write_app(source)
    with Server(f"written:{name}", "--lifespan", "off") as server:
        assert server.json("/") == right
        eventually(lambda: server.stats()["workers"][0]["private_bytes"] < 36 << 20)
        assert server.json("/") == right
