"""`-k gevent`."""

import gzip
import hashlib
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from gunicorn_file import hooks, reload, serve
from harness import Server, eventually, get, read_until, write_app

pytestmark = pytest.mark.usefixtures("outside_checkout")

APP = "on_gevent:app"


def on_gevent(*flags, app=APP, **options):
    return Server(app, "-k", "gevent", *flags, **options)


def meeting(server, of, mine=0):
    return server.send(b"GET /meet?%d HTTP/1.0\r\nX-Mine: %d\r\n\r\n" % (of, mine))


def others_in(server):
    """What the log has that is no record of the server's."""
    return [it["message"] for it in server.log if "level" not in it]


@pytest.fixture(scope="module")
def server():
    with on_gevent() as server:
        yield server


def test_the_load_is_patched_and_shared_and_each_worker_has_its_own_hub():
    with on_gevent("--max-requests", 3, "--warm-up", "/whoami", workers=2) as server:
        with ThreadPoolExecutor(4) as pool:
            answers = list(pool.map(server.json, ["/whoami"] * 12))
        assert len({it[0] for it in answers}) > 1 and len({it[1] for it in answers}) == 1
        assert {tuple(it[2:]) for it in answers} == {(True, 3, True)}
        assert server.stop() == 0 and server.shares_all() and not others_in(server)


def test_requests_wait_together_and_each_has_its_own_locals():
    with on_gevent() as server:
        for mine, client in enumerate([meeting(server, 200, mine) for mine in range(200)]):
            with client:
                assert read_until(client).endswith(b'"%d"' % mine)


@pytest.mark.one_version
def test_no_more_run_at_once_than_worker_connections_and_the_rest_wait():
    with on_gevent("--worker-connections", 2) as server, ThreadPoolExecutor(8) as pool:
        assert max(pool.map(server.json, ["/count"] * 16)) == 1


@pytest.mark.parametrize("size", [0, 1000, 3_000_000])
def test_an_upload_arrives_whole(server, size):
    data = os.urandom(size)
    assert server.json("/digest", "POST", data) == hashlib.sha256(data).hexdigest()


@pytest.mark.parametrize(("count", "size"), [(20_000, 1), (300, 70_000), (2, 5_000_000)])
def test_a_stream_arrives_whole(server, count, size):
    expected = b"".join(bytes([number % 256]) * size for number in range(count))
    assert server.request(f"/stream/{count}/{size}").data == expected


@pytest.mark.one_version
def test_a_client_that_does_not_read_holds_up_only_its_own_stream():
    with on_gevent() as server:
        with server.send(get("/stream/100000/65536")):
            before = {}
            eventually(
                lambda: before == (now := server.json("/seen")) and now["blocks"] or before.update(now)
            )
            assert before["blocks"] < 1000 and not before["closed"]
        eventually(lambda: server.json("/seen")["closed"])
        assert not server.warnings()


def test_a_timeout_of_gevent_s_reaches_the_app_wherever_it_waits(server):
    assert server.request("/fail").status == 500
    with server.send(get("/write/100000/65536")) as client:
        assert "Timeout" in server.wait_for("the app failed", path="/write/100000/65536")["message"]
        assert not read_until(client).endswith(b"0\r\n\r\n")


def test_a_request_may_wait_for_longer_than_the_timeout_but_not_block_the_hub():
    with on_gevent("--timeout", 2) as server:
        with server.send(get("/nap?3")) as client:
            assert read_until(client).startswith(b"HTTP/1.1 200")
        with server.send(get("/block")):
            assert server.wait_for("in block")
        eventually(lambda: server.logged("worker started")[1:])
        assert server.json("/nap?0") == 0


@pytest.mark.one_version
def test_a_drain_waits_for_requests_and_for_what_follows_their_responses():
    with on_gevent() as server, server.send(get("/nap?0.3")) as napper:
        server.wait_for("napping")
        with server.send(get("/stream/100000/65536")) as leaver:
            leaver.recv(1)
            server.process.terminate()
            assert read_until(napper).startswith(b"HTTP/1.1 200")
        assert server.stop() == 0 and server.logged("the stream is closed") and not server.warnings()


def test_an_interrupt_waits_for_none():
    with on_gevent() as server, server.send(get("/nap?600")):
        server.wait_for("napping")
        assert server.stop(signal.SIGINT) == 0 and not server.warnings()


def test_a_child_that_a_request_forks_does_not_go_on_with_the_others():
    with on_gevent() as server, meeting(server, 2) as other:
        eventually(lambda: server.json("/seen")["arrived"])
        assert server.json("/fork") == 10
        assert read_until(other).endswith(b'"0"') and not others_in(server)


def test_a_thread_that_the_load_leaves_runs_in_each_worker():
    app = write_app("""
        import os, queue, threading
        TABLE = {number: str(number) for number in range(400_000)}
        asked, told = queue.Queue(), queue.Queue()
        def work():
            while True:
                told.put(asked.get())
        thread = threading.Thread(target=work, daemon=True)
        thread.start()
        def answer():
            asked.put("here")
            return os.getpid(), told.get(), thread.is_alive()
    """)
    with on_gevent("--max-requests", 2, app=app, workers=2) as server:
        assert [*server.from_several_workers().values()] == [["here", True]] * 3
        point = server.fork_point()
        assert point["line"] == 9 and "greenlet" in point["reason"] and point["private_bytes"] < 10 << 20


@pytest.mark.parametrize("start", ["gevent.spawn", "ThreadPoolExecutor().submit"])
def test_work_that_the_import_only_starts_is_done_by_each_worker(start):
    app = write_app(f"""
        import gevent, os, threading, uuid
        from concurrent.futures import ThreadPoolExecutor
        names, asked = [], threading.Event()
        def work():
            {"asked.wait()" if "Pool" in start else ""}
            names.append(str(uuid.uuid4()))
        {start}(work)
        def answer():
            asked.set()
            gevent.idle()
            return os.getpid(), *names
    """)
    with on_gevent("--max-requests", 1, app=app, workers=2) as server:
        assert len({name for (name,) in server.from_several_workers().values()}) == 3


def test_a_connection_that_the_load_leaves_is_each_worker_s_own():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        app = write_app(f"""
            import os, socket
            line = socket.create_connection({listener.getsockname()})
            def answer(): return os.getpid(), line.getsockname()[1], os.get_blocking(line.fileno())
        """)
        with on_gevent("--max-requests", 2, app=app, workers=2) as server:
            ports, blocks = zip(*server.from_several_workers().values())
    assert len(set(ports)) == 3 and not any(blocks)


def test_a_worker_ends_as_a_program_does():
    app = write_app("""
        import atexit, gzip, threading, time
        atexit.register(print, "at exit")
        def late():
            time.sleep(0.2)
            file.write(b"late")
        def answer():
            global file
            file = gzip.open("kept.gz", "wb")
            threading.Thread(target=late, daemon=False).start()
    """)
    with on_gevent(app=app) as server:
        server.json("/")
        assert server.stop() == 0 and others_in(server) == ["at exit"] and not server.warnings()
    assert gzip.decompress(Path("kept.gz").read_bytes()) == b"late"


HOOKS = """
import subprocess, sys
worker_class = "gevent"
def tell(name):
    def hook(first, *_):
        patched = "gevent.monkey" in sys.modules and sys.modules["gevent.monkey"].is_module_patched("socket")
        first.log.info(f"hook {name} {patched} {subprocess.call('true')}")
    return hook
when_ready, post_worker_init, pre_request, worker_exit, child_exit = map(
    tell, ["when_ready", "post_worker_init", "pre_request", "worker_exit", "child_exit"]
)
"""


@pytest.mark.one_version
@pytest.mark.parametrize(
    ("more", "patched"),
    [
        ("", {"when_ready": False, "import": True}),
        ("post_fork = tell('post_fork')", {"when_ready": False, "post_fork": False, "import": True}),
        ("preload_app = True", {"when_ready": False, "import": False}),
        ("preload_app = False", {"when_ready": False, "import": True}),
        ("import gevent.monkey as m; m.patch_all(); import subprocess", {"when_ready": True, "import": True}),
    ],
)
def test_it_patches_when_gunicorn_would_and_hooks_run(more, patched):
    app = write_app("""
        import time
        PATCHED = time.sleep.__module__ != "time"
        def answer(): return PATCHED
    """)
    with serve(f"{HOOKS}\n{more}", "--max-requests", 1, app=app) as server:
        for count in 1, 2:
            assert server.json("/") == patched["import"]
            eventually(lambda count=count: len(server.logged("hook child_exit")) >= count)
        reload(server)
        assert server.json("/") == patched["import"]
        assert server.stop() == 0 and not others_in(server)
    in_worker = dict.fromkeys(["post_worker_init", "pre_request", "worker_exit"], True)
    expected = {f"{name} {it} 0" for name, it in (patched | in_worker).items() if name != "import"}
    assert {it for it in hooks(server) if not it.startswith("child_exit")} == expected
