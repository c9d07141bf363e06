"""What a worker inherits from a load that is shared whole, and from one that the user has vouched for."""

import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness import Server, coldfork, eventually, recycling, write_app

pytestmark = pytest.mark.usefixtures("outside_checkout")


@pytest.mark.one_version
def test_each_worker_has_its_own_offset_in_a_file():
    with Server("shared_offset:app", workers=4) as server, ThreadPoolExecutor(8) as clients:
        answers = clients.map(lambda number: int(server.request(f"/{number}").data), range(1000))
        assert list(answers) == list(range(1000))
        assert not server.warnings()


@pytest.mark.one_version
def test_a_file_is_read_on_from_where_the_load_stopped_and_appended_to_by_all():
    Path("data").write_text("0123456789")
    app = write_app("""
        import os
        data, log = open("data", "rb", buffering=0), open("log", "ab", buffering=0)
        data.seek(4)
        os.unlink("data")
        first = []
        def answer():
            first.append(data.read(1).decode())
            log.write(b".")
            return os.getpid(), first[0], len(first)
    """)
    with recycling(app) as server:
        answers = server.from_several_workers().values()
        assert {digit for digit, _ in answers} == {"4"} and server.shares_all()
    assert Path("log").read_text() == "." * sum(count for _, count in answers)


def test_what_has_come_and_gone_in_the_load_is_no_obstacle(echo):
    app = write_app(f"""
        import fcntl, mmap, socket, sqlite3, subprocess, tempfile, threading, time
        began = time.time()
        with socket.create_connection({echo.server_address}), mmap.mmap(-1, 1), tempfile.TemporaryDirectory():
            subprocess.run("true")
        with open("lock", "w") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
        sqlite3.connect("data").execute("create table t (n)").connection.close()
        (thread := threading.Thread(target=int)).start(), thread.join()
        cycle = [socket.create_connection({echo.server_address})]
        cycle.append(cycle)
        del cycle
        answer = int
    """)
    with Server(app, workers=2) as server:
        assert server.json("/") == 0 and server.shares_all()


@pytest.mark.one_version
def test_each_worker_gets_the_replies_to_its_own_datagrams():
    with socket.socket(type=socket.SOCK_DGRAM) as peer:
        peer.bind(("127.0.0.1", 0))
        app = write_app(f"""
            import os, socket
            connected, unused = socket.socket(type=socket.SOCK_DGRAM), socket.socket(type=socket.SOCK_DGRAM)
            connected.connect({peer.getsockname()})
            def answer():
                connected.send(b"count"), unused.sendto(b"count", {peer.getsockname()})
                return os.getpid(), [it.getsockname()[1] for it in (connected, unused)]
        """)
        with recycling(app) as server:
            first, second = (server.from_several_workers(2)).values()
            assert not {*first[0]} & {*second[0]} and server.shares_all()


def test_only_generators_that_the_system_seeded_are_seeded_again():
    app = write_app("""
        import copy, numpy, os, random, time
        began = time.perf_counter()
        unseeded = numpy.random.default_rng()
        own = [random.Random(), unseeded, numpy.random.RandomState(), *unseeded.spawn(2)]
        [it.random() for it in own]
        random.seed(1234), numpy.random.seed(42)
        long = numpy.random.default_rng(0x9F3A6C1D5E7B2048A1C3E5F708192B3D)
        same = [random, numpy.random, random.Random("typed"), copy.deepcopy(random.Random(1)), long]
        first = []
        def answer():
            first.append([[it.random() for it in these] for these in ([*own, *unseeded.spawn(1)], same)])
            return os.getpid(), *first[0]
    """)
    with recycling(app) as server:
        answers = server.from_several_workers().values()
        assert server.shares_all()
    assert len({number for own, _ in answers for number in own}) == 18
    assert len({tuple(same) for _, same in answers}) == 1


@pytest.mark.parametrize(
    "before",
    [
        "",
        "numpy.random.seed(1); numpy.random.seed()",
        "kept = random.getstate(); random.seed(0); random.setstate(kept)",
        "kept = numpy.random.get_state(); numpy.random.seed(0); numpy.random.set_state(kept)",
    ],
)
def test_the_generators_of_the_modules_themselves_are_seeded_again(before):
    app = write_app(f"""
        import functools, numpy.random, os, random
        {before}
        numpy.random.random(2000)
        @functools.cache
        def answer(): return os.getpid(), random.random(), numpy.random.random()
    """)
    with recycling(app) as server:
        assert len({it for answer in server.from_several_workers().values() for it in answer}) == 6


def test_a_thread_that_the_load_has_only_made_can_be_started():
    app = write_app("""
        import threading
        thread = threading.Thread(target=threading.Event().wait, daemon=True)
        def answer(): return thread.start(), thread.is_alive()
    """)
    with Server(app) as server:
        assert server.json("/") == [None, True] and server.shares_all()


def test_every_exit_handler_and_finalizer_runs_in_every_worker():
    app = write_app("""
        import atexit, weakref
        class Events:
            pending = []
            def cleanup(self, by="handler"):
                print(by, len(self.pending))
            def __del__(self):
                self.cleanup("destructor")
        events = Events()
        atexit.register(lambda: events.cleanup())
        weakref.finalize(events, Events.cleanup, Events, "finalizer")
        def answer(): events.pending.append("sale")
    """)
    with Server(app, workers=2) as server:
        server.json("/")
        assert server.stop() == 0 and server.shares_all()
    for by in "handler", "finalizer", "destructor":
        assert sorted(it["message"] for it in server.logged(by)) == [f"{by} 0", f"{by} 1"]


def test_the_load_leaves_no_patch_behind():
    app = write_app("""
        import _imp, os, random, socket, sys, threading
        def answer():
            patched = random.seed, random.Random.seed, socket.socket.bind
            patched += threading.Thread.start, _imp.exec_dynamic
            calls = []
            sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code.co_name))
            os.getpid(), os.urandom(1), __import__("time").time(), os.close(os.open(os.devnull, os.O_WRONLY))
            sys.setprofile(None)
            return calls + [it.__name__ for it in patched if "coldfork" in repr(getattr(it, "__code__", ""))]
    """)
    with Server(app) as server:
        assert server.json("/") == []


def test_a_failed_load_removes_its_folder(tmp_path):
    app = write_app("import tempfile; folder = tempfile.TemporaryDirectory(dir='.'); 1 / 0")
    assert coldfork("serve", app, "-b", "127.0.0.1:0").returncode == 1
    assert [path.name for path in tmp_path.iterdir()] == ["written.py"]


def test_a_failed_load_loses_nothing_that_it_wrote():
    app = write_app("log = open('log', 'w'); log.write('loading'); 1 / 0")
    assert coldfork("serve", app, "-b", "127.0.0.1:0").returncode == 1
    assert Path("log").read_text() == "loading"


def test_under_preload_a_thread_runs_once_in_a_master_that_collects_its_garbage():
    app = write_app("""
        import gc, os, threading, time, weakref
        class Table: pass
        def refresh():
            while not os.path.exists("go"):
                time.sleep(0.01)
            first = Table()
            first.cycle = first
            first = weakref.ref(first)
            kept = [[] for _ in range(100_000)]
            print("collected" if first() is None else "leaked", "in", os.getpid())
        threading.Thread(target=refresh, daemon=True).start()
        loaded_in = os.getpid()
        def answer(): return loaded_in, threading.active_count()
    """)
    with Server(app, "--preload", workers=2) as server:
        master = server.wait_for("master started")["master_pid"]
        assert server.json("/") == [master, 1] and server.shares_all()
        Path("go").touch()
        assert server.wait_for(" in ")["message"] == f"collected in {master}"


@pytest.mark.parametrize("flags", [(), ("--mode", "enabled", "--exit", "teardown")])
def test_under_preload_the_import_s_folder_lasts_as_long_as_its_generation(flags):
    with Server("import_tempdir:app", "--preload", "--max-requests", 5, *flags, workers=2) as server:
        responses = [server.request("/") for _ in range(40)]
        server.wait_for("worker exited")
        responses.append(server.request("/"))
        assert {response.status for response in responses} == {200}
        first = Path(responses[0].data.decode())
        server.process.send_signal(signal.SIGHUP)
        eventually(lambda: not first.exists())
        second = Path(server.request("/").data.decode())
        assert second.exists() and server.stop() == 0
    assert not second.exists()


@pytest.mark.parametrize("buffer", ["BufferedWriter", "BufferedRandom"])
def test_a_file_that_a_thread_is_writing_at_the_fork_works_and_repeats_nothing(buffer):
    app = write_app(f"""
        import io, os, queue, threading
        due, writing, forked = queue.Queue(), queue.Queue(), queue.Queue()
        class Slow(io.FileIO):
            def write(self, data):
                if data == b"begun\\n":
                    writing.put(True)
                    forked.get()
                return super().write(data)
        log = io.TextIOWrapper(io.{buffer}(Slow("log", "a+")))
        def write():
            while due.get():
                print("begun", file=log, flush=True)
        def before():
            due.put(True)
            writing.get()
            log.write("pending\\n")
        threading.Thread(target=write, daemon=True).start()
        os.register_at_fork(before=before, after_in_parent=lambda: forked.put(True))
        def answer():
            print("served", file=log, flush=True)
    """)
    with Server(app, "--preload", "--timeout", 20) as server:
        assert server.request("/").status == 200
        assert server.stop() == 0
    assert sorted(Path("log").read_text().split()) == ["begun", "pending", "served"]


def test_a_file_that_a_thread_reads_at_the_fork_keeps_its_place():
    Path("data").write_text("onetwo")
    app = write_app("""
        import os, threading
        threading.Thread(target=threading.Event().wait, daemon=True).start()
        files = open("data", "rb"), open("data", "a+b")
        files[1].seek(0)
        os.register_at_fork(before=lambda: [file.read(3) for file in files])
        def answer():
            return [file.read().decode() for file in files]
    """)
    with Server(app, "--preload") as server:
        assert server.json("/") == ["two", "two"]


# Each of its threads holds a file's lock for ever.
BLOCKED_THREADS = """
    import atexit, os, threading, time
    def block(call, descriptor):
        thread = threading.Thread(target=call, daemon=True)
        thread.start()
        while open(f"/proc/self/task/{thread.native_id}/syscall").read().split()[1:2] != [hex(descriptor)]:
            time.sleep(0.01)
    full, empty = open(os.pipe()[1], "wb"), open(os.pipe()[0], "rb")
    block(lambda: full.write(bytes(1 << 20)), full.fileno())
    block(empty.readline, empty.fileno())
    os.register_at_fork(after_in_child=lambda: atexit.register(empty.close))
    log = open("log", "w")
    def answer():
        log.write("served")
"""


def test_threads_that_are_blocked_on_pipes_hold_up_no_fork_and_no_exit():
    with Server(write_app(BLOCKED_THREADS), "--preload", "--graceful-timeout", 300) as server:
        assert server.request("/").status == 200
        assert server.stop() == 0
    assert Path("log").read_text() == "served"


def test_threads_that_are_blocked_on_pipes_hold_up_no_failed_load():
    app = write_app(BLOCKED_THREADS + "    atexit.register(empty.close), 1 / 0")
    done = coldfork("serve", app, "-b", "127.0.0.1:0")
    assert done.returncode == 1 and "ZeroDivisionError" in done.stderr
