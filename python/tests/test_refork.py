"""A worker that has served becomes the master of the others, or says why it cannot."""

import os
import signal
import sys
import textwrap
from pathlib import Path

import pytest
from harness import HAS_IMMORTALS, Server, Traffic, eventually, write_app

pytestmark = pytest.mark.usefixtures("outside_checkout")

LOOPS = "asyncio", pytest.param("uvloop", marks=pytest.mark.one_version)

EVENTS = """
    import os
    def note(event):
        with open("events", "a") as events:
            print(event, os.readlink("/proc/self"), file=events)
"""


def events(pid):
    lines = map(str.split, Path("events").read_text().splitlines())
    return [event for event, by in lines if int(by) == pid]


def write_asgi(source):
    """It runs `startup()` and `shutdown()`, and answers with what `answer()` returns. All are async."""
    defaults = "import asyncio, json, os\nasync def startup(): pass\nasync def shutdown(): pass\n"
    wrapper = """
        async def app(scope, receive, send):
            if scope["type"] == "lifespan":
                for phase in startup, shutdown:
                    await receive()
                    await phase()
                    await send({"type": f"lifespan.{phase.__name__}.complete"})
            else:
                body = json.dumps(await answer()).encode()
                await send({"type": "http.response.start", "status": 200})
                await send({"type": "http.response.body", "body": body})
    """
    Path("written.py").write_text(defaults + textwrap.dedent(source) + textwrap.dedent(wrapper))
    return "written:app"


def refork(server, number=1):
    """Send requests until every worker comes from that refork. Returns its master's pid."""
    with Traffic(lambda: server.json("/"), clients=1):
        eventually(lambda: server.logged("reforked", refork=number) or server.warnings())
    assert not server.warnings(), str(server.warnings())
    eventually(lambda: all(it["refork"] == number for it in server.stats()["workers"]))
    return server.wait_for("worker promoted", refork=number)["master_pid"]


def refusal(server):
    with Traffic(lambda: server.json("/"), clients=1):
        cause = server.wait_for("a worker was not promoted")["cause"]
    assert not server.logged("worker promoted")
    return cause


@pytest.mark.parametrize("flags", [[], ["--threads", 3], ["--mode", "frozen"], ["--exit", "teardown"]])
def test_new_workers_share_what_a_request_made(flags):
    app = write_app("""
        import functools, os
        @functools.cache
        def table():
            return os.getpid(), [f"{n:0500}" for n in range(60_000)]
        def answer():
            return table()[0], os.getppid()
    """)
    with Server(app, "--refork-after", "5,20", *flags, workers=2) as server:
        master = refork(server, 2)
        first = server.wait_for("worker promoted", refork=1)["master_pid"]
        assert server.json("/") == [first, master]
        stats = server.stats()
        assert stats["reforks"] == 2
        assert stats["last_refork"]["private_after_bytes"] < 15 << 20
        assert server.logged("reforked", refork=1)[0]["private_before_bytes"] > 30 << 20
        assert {it["master_pid"] for it in stats["workers"]} == {master}
        assert server.stop() == 0
        assert not server.warnings()


@pytest.mark.one_version
def test_hooks_run_around_a_refork_and_release_what_they_made():
    source = """
    import threading
    stop = threading.Event()
    def pre(): note("pre")
    def post(worker):
        global thread
        note("post")
        stop.clear()
        thread = threading.Thread(target=stop.wait, daemon=True)
        thread.start()
    def leave(worker):
        note("exit")
        stop.set()
    def answer(): return os.getpid(), thread.is_alive()
    """
    hooks = "--pre-fork", "written:pre", "--post-fork", "written:post", "--worker-exit", "written:leave"
    with Server(write_app(EVENTS + source), "--refork-after", 3, *hooks) as server:
        master = refork(server)
        worker, has_thread = server.json("/")
        assert has_thread
        server.stop()
    assert events(master) == ["post", "exit", "pre", "pre"]
    assert events(worker) == ["post", "exit"]


@pytest.mark.one_version
def test_a_thread_that_ends_just_after_it_is_seen_is_no_obstacle():
    source = """
    import threading
    stop, leaving = threading.Event(), threading.Event()
    class Shy(threading.Thread):
        @property
        def name(self):
            if leaving.is_set():
                stop.set()
                self.join()
            return "shy"
    def post(worker):
        stop.clear()
        leaving.clear()
        Shy(target=stop.wait, daemon=True).start()
    def leave(worker): leaving.set()
    def answer(): return os.getpid()
    """
    hooks = "--post-fork", "written:post", "--worker-exit", "written:leave"
    with Server(write_app(EVENTS + source), "--refork-after", 3, *hooks) as server:
        assert refork(server) != server.json("/")


@pytest.mark.one_version
def test_a_native_thread_has_a_moment_to_end():
    app = write_app("""
        import ctypes, os
        libc = ctypes.CDLL(None)
        def leave(worker):
            thread = ctypes.c_ulong()
            assert libc.pthread_create(ctypes.byref(thread), None, libc.sleep, ctypes.c_void_p(1)) == 0
            libc.pthread_setname_np(thread, b"flusher")
        def answer(): return os.getpid()
    """)
    with Server(app, "--refork-after", 3, "--worker-exit", "written:leave") as server:
        assert refork(server) != server.json("/")


@pytest.mark.one_version
def test_a_folder_that_a_thread_removes_as_it_ends_is_no_obstacle():
    app = write_app("""
        import os, tempfile, threading, time
        stop = threading.Event()
        def work():
            with tempfile.TemporaryDirectory(dir="."):
                stop.wait()
                time.sleep(0.5)
        def post(worker):
            stop.clear()
            threading.Thread(target=work, daemon=True).start()
        def leave(worker): stop.set()
        def answer(): return os.getpid()
    """)
    hooks = "--post-fork", "written:post", "--worker-exit", "written:leave"
    with Server(app, "--refork-after", 3, *hooks) as server:
        assert refork(server) != server.json("/")


@pytest.mark.one_version
def test_a_gunicorn_files_hooks_run_too():
    Path("gunicorn.conf.py").write_text(
        textwrap.dedent(EVENTS)
        + "def pre_fork(server, worker): note('pre')\n"
        + "def post_fork(server, worker): note('post')\n"
        + "def worker_exit(server, worker): note('exit')\n"
        + "def child_exit(server, worker): note(f'reaped-{worker.pid}')\n"
        + "def on_exit(server): note('end')\n"
    )
    app = write_app("import os\ndef answer(): return os.getpid()")
    with Server(app, "--refork-after", 3, "-c", "gunicorn.conf.py") as server:
        master = refork(server)
        worker, first = server.json("/"), server.wait_for("master started")["master_pid"]
        assert server.stop() == 0
    assert events(master) == ["post", "exit", "pre", "pre", f"reaped-{worker}"]
    assert events(first).count(f"reaped-{master}") == events(first).count("end") == 1


OBSTACLES = {
    ", in written.held": "held = connect(os.environ['PORT_OF_PEER'])",
    "/data, in written.held": "held = sqlite3.connect('data'); held.execute('select * from sqlite_master')",
    "/log, in written.held": "held = gzip.open('log', 'ab')",
    "a pipe": "held, other = os.pipe(); os.close(other)",
    "the temporary file or folder": "held = tempfile.TemporaryDirectory(dir='.')",
    "the temporary file or folder /": "atexit.register(shutil.rmtree, tempfile.mkdtemp(dir='.'))",
    "has an exit handler": "os.mkdir(path := 'tmp%d' % os.getpid()); atexit.register(os.rmdir, path)",
    "(deleted), in written.held": "held = mmap.mmap(-1, 4096)",
}


@pytest.fixture(scope="module")
def peer():
    with Server("hello:app", "--keep-alive", 600) as server:
        yield {"PORT_OF_PEER": str(server.port)}


@pytest.mark.parametrize("named", OBSTACLES)
def test_a_refusal_names_the_obstacle_and_the_hook(named, peer):
    app = write_app(f"""
        import atexit, functools, gzip, mmap, os, shutil, socket, sqlite3, tempfile, threading, time
        def connect(port):
            client = socket.create_connection(("127.0.0.1", int(port)))
            client.sendall(b"GET / HTTP/1.1\\r\\nHost: peer\\r\\n\\r\\n")
            client.recv(1000)
            return client
        @functools.cache
        def answer():
            global held
            {OBSTACLES[named]}
    """)
    with Server(app, "--refork-after", 3, env=peer) as server:
        cause = refusal(server)
        assert named in cause and "--worker-exit" in cause
        server.json("/")
        server.stop()
    assert not list(Path().glob("tmp*"))


@pytest.mark.one_version
def test_an_exit_handler_that_a_hook_has_withdrawn_is_no_obstacle():
    app = write_app("""
        import atexit, os, shutil, tempfile
        def remove(): shutil.rmtree(folder)
        def post(worker):
            global folder
            folder = tempfile.mkdtemp(dir=".")
            atexit.register(remove)
        def leave(worker): remove(), atexit.unregister(remove)
        def answer(): return os.listdir(folder)
    """)
    hooks = "--post-fork", "written:post", "--worker-exit", "written:leave"
    with Server(app, "--refork-after", 3, *hooks) as server:
        refork(server)
        server.stop()
    assert not list(Path().glob("tmp*"))


def test_no_hook_closes_what_a_non_daemon_thread_is_still_using():
    source = """
    import functools, threading, time
    def send():
        while not os.path.exists("go"):
            time.sleep(0.02)
        note("sent")
    def leave(worker): note("exit")
    @functools.cache
    def answer():
        threading.Thread(target=send, name="mailer").start()
        return os.getpid()
    """
    flags = "--refork-after", 1, "--worker-exit", "written:leave", "--graceful-timeout", 8
    with Server(write_app(EVENTS + source), *flags) as server:
        chosen = server.json("/")
        cause = server.wait_for("a worker was not promoted")["cause"]
        Path("go").touch()
        assert server.stop() == 0
    assert "the thread mailer" in cause
    assert events(chosen) == ["sent", "exit"]


def test_what_is_made_again_after_a_fork_is_no_obstacle():
    app = write_app("""
        import asyncio, concurrent.futures, functools, logging, multiprocessing, os, threading, time
        def start():
            threading.Thread(target=time.sleep, args=[600], name="exporter", daemon=True).start()
        os.register_at_fork(after_in_child=start)
        @functools.cache
        def pools():
            logging.getLogger().addHandler(logging.FileHandler("log"))
            processes = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
            return concurrent.futures.ThreadPoolExecutor(), processes, open(__file__)
        def answer():
            threads, processes, _ = pools()
            threading.Timer(0.05, int).start()
            asyncio.get_event_loop().run_until_complete(asyncio.sleep(0))
            return threads.submit(os.getpid).result() == processes.submit(os.getppid).result()
    """)
    with Server(app, "--refork-after", "3,3") as server:
        refork(server, 2)
        assert server.json("/") is True


def test_nothing_of_a_request_reaches_a_new_worker():
    Path("late.py").write_text(
        "import contextvars, decimal, threading\n"
        "local, variable = threading.local(), contextvars.ContextVar('late')\n"
        "local.depth = 1\nvariable.set('imported')\ndecimal.getcontext().prec = 7\n"
        "class Stack(threading.local):\n    def __init__(self, first): self.items = [first]\n"
        "stack = Stack('new')\n"
    )
    app = write_app("""
        import contextvars, threading
        user, site, local = contextvars.ContextVar("user"), contextvars.ContextVar("site"), threading.local()
        site.set("loaded")
        local.site = "loaded"
        def answer():
            import decimal, late
            if request["PATH_INFO"] == "/":
                user.set("ada"), site.set("hers"), late.stack.items.append("ada")
                local.user = late.local.user = "ada"
                local.site = "hers"
            return [
                [user.get(None), site.get(), vars(local)],
                [vars(late.local), late.variable.get(), late.stack.items[:2], decimal.getcontext().prec],
            ]
    """)
    with Server(app, "--refork-after", 1) as server:
        assert server.json("/")[0][0] == "ada"
        server.wait_for("reforked")
        eventually(lambda: len(server.stats()["workers"]) == 1)
        assert server.json("/look") == [
            [None, "loaded", {"site": "loaded"}],
            [{"depth": 1}, "imported", ["new"], 7],
        ]


@pytest.mark.only_where(HAS_IMMORTALS and sys.version_info >= (3, 13))
def test_the_code_that_runs_is_gathered_by_a_refork_or_a_warm_up_unless_it_is_held_as_data():
    app = write_app("""
        import dis, mmap
        for n in range(4000):
            exec(f"def f{n}(x):\\n    return [lambda: x + {n} for _ in 'ab' if x][0]()")
        running = [globals()[f"f{n}"] for n in range(0, 4000, 20)]
        held = {"code": (f0.__code__,)}
        def call(): return f20(1)
        def answer():
            return {
                "sum": sum(function(1) for function in running) + sum(call() for _ in range(100)),
                "pages": len({id(function.__code__) // mmap.PAGESIZE for function in running}),
                "is_held": held["code"][0] is f0.__code__,
                "calls": [it.opname for it in dis.get_instructions(call, adaptive=True)],
            }
    """)
    with Server(app, "--refork-after", "3,3") as server:
        before = server.json("/")
        refork(server, 2)
        reforked = server.json("/")
    with Server(app, "--warm-up", "/") as server:
        warmed = server.json("/")
    scattered = before.pop("pages")
    for after in reforked, warmed:
        assert after.pop("pages") < scattered / 3
        assert after == before and after["is_held"]


@pytest.mark.only_where(sys.version_info >= (3, 13))
@pytest.mark.parametrize("flags", [[], ["--warm-up", "/"]])
def test_gathered_code_is_still_known_by_its_id_and_by_the_closures_that_share_it(flags):
    app = write_app("""
        import gc, sys
        def guard(view):
            def guarded(): return view()
            return guarded
        def by_id(): return id(sys._getframe().f_code) in PUBLIC
        def by_name(): return True
        template = compile("def made(): return True", "template", "exec")
        exec(template)
        PUBLIC, view = {id(by_id.__code__)}, guard(by_name)
        first = hex(id(by_name.__code__))
        gc.freeze()
        def answer():
            answers = [by_id(), view(), made(), hex(id(by_name.__code__)) != first]
            if request["PATH_INFO"] == "/compare":
                exec(template, again := {})
                answers += view.__code__ is guard(None).__code__, made.__code__ is again["made"].__code__
            return answers
    """)
    with Server(app, "--refork-after", "3,3", *flags) as server:
        assert server.json("/") == [True, True, True, bool(flags)]
        refork(server, 2)
        assert server.json("/compare") == [True] * 6


def test_generators_are_reseeded():
    source = """
    import functools, random
    @functools.cache
    def generators():
        import numpy
        return random, random.Random(), numpy.random, numpy.random.default_rng()
    def draw(worker):
        for generator in generators():
            note(generator.random())
    def answer(): pass
    """
    with Server(
        write_app(EVENTS + source), "--refork-after", 1, "--post-fork", "written:draw", workers=2
    ) as it:
        refork(it)
        draws = [draw for worker in it.stats()["workers"] for draw in events(worker["pid"])]
    assert len(set(draws)) == 8


@pytest.mark.one_version
def test_no_refork_rules_out_only_its_own_worker():
    app = write_app("""
        import coldfork, os
        def post(worker):
            if worker.number == 0:
                coldfork.no_refork()
        def answer(): pass
    """)
    with Server(app, "--refork-after", 1, "--post-fork", "written:post", workers=2) as server:
        with Traffic(lambda: server.json("/"), clients=4):
            assert server.wait_for("worker promoted")["worker"] == 1


@pytest.mark.one_version
def test_a_worker_that_imported_the_app_itself_is_not_forked():
    with Server("hello:app", "--refork-after", 1, "--no-preload") as server:
        assert "--no-preload" in server.wait_for("--refork-after does nothing")["cause"]


@pytest.mark.one_version
def test_the_first_master_takes_over_and_a_reload_starts_afresh():
    with Server(write_app("import os\ndef answer(): return os.getppid()"), "--refork-after", 3) as server:
        os.kill(refork(server), signal.SIGKILL)
        with Traffic(lambda: server.json("/")):
            server.wait_for("the first master takes over")
            server.process.send_signal(signal.SIGHUP)
            server.wait_for("reforked", generation=2)


@pytest.mark.parametrize("loop", LOOPS)
def test_a_lifespan_and_its_tasks_go_on_in_the_new_workers(loop):
    source = """
    lock = asyncio.Lock()
    async def startup():
        global ticker
        note("startup")
        ticker = asyncio.create_task(asyncio.sleep(600))
    async def shutdown(): note("shutdown")
    async def wait():
        async with lock:
            await asyncio.get_running_loop().getaddrinfo("localhost", 80)
    async def answer():
        await asyncio.gather(wait(), wait(), asyncio.to_thread(int))
        return os.getpid(), ticker.done()
    """
    with Server(write_asgi(EVENTS + source), "--refork-after", "3,3", "--loop", loop) as server:
        master = refork(server, 2)
        worker, has_ended = server.json("/")
        assert not has_ended
        first = server.wait_for("worker promoted", refork=1)["master_pid"]
        assert server.stop() == 0
    assert (events(first), events(master), events(worker)) == (["startup"], [], ["shutdown"])


@pytest.mark.parametrize("loop", LOOPS)
def test_a_connection_that_a_request_left_on_the_loop_is_an_obstacle(loop, peer):
    app = write_asgi("""
        streams = None
        async def answer():
            global streams
            if not streams:
                streams = True
                streams = await asyncio.open_connection("127.0.0.1", int(os.environ["PORT_OF_PEER"]))
                streams[1].write(b"GET / HTTP/1.1\\r\\nHost: peer\\r\\n\\r\\n")
                await streams[0].read(1)
    """)
    with Server(app, "--refork-after", 3, "--loop", loop, env=peer) as server:
        assert "connected to 127.0.0.1:" in refusal(server)


@pytest.mark.one_version
def test_a_connection_that_an_exit_hook_releases_is_no_obstacle(peer):
    app = write_asgi("""
        import http.client
        client = http.client.HTTPConnection("127.0.0.1", int(os.environ["PORT_OF_PEER"]))
        def leave(worker): client.close()
        async def answer():
            client.request("GET", "/")
            return os.getpid(), client.getresponse().read().decode()
    """)
    with Server(app, "--refork-after", 3, "--worker-exit", "written:leave", env=peer) as server:
        master = refork(server)
        worker, body = server.json("/")
        assert worker != master and body


@pytest.mark.one_version
@pytest.mark.parametrize(
    ("ending", "named"), [("client.close()", "written.client"), ("stop.set()", "ticker")]
)
def test_what_an_exit_hook_has_ended_for_good_fails_no_request(ending, named):
    app = write_app(f"""
        import io, threading
        client, stop = io.StringIO(), threading.Event()
        ticker = threading.Thread(target=stop.wait, name="ticker", daemon=True)
        ticker.start()
        def leave(worker):
            {ending}
            stop.is_set() and ticker.join()
        def answer():
            assert client.write("a") and ticker.is_alive()
    """)
    flags = "--refork-after", 3, "--worker-exit", "written:leave"
    with Server(app, *flags) as server, Traffic(lambda: server.json("/")):
        assert named in server.wait_for("a worker failed")["cause"]
        server.wait_for("the first master takes over")
