"""What the load opened, started or made: no worker gives another's answer, or ends what all use."""

import os
import shutil
import signal
import socket
import socketserver
import subprocess
import threading
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness import Server, coldfork, eventually, missing, write_app
from postgres import free_port

pytestmark = pytest.mark.usefixtures("outside_checkout")


def from_several_workers(server, count=3):
    """The answers of so many workers, by pid. Each answer starts with its worker's pid."""
    answers = {}

    def ask():
        pid, *rest = server.json("/")
        answers[pid] = rest
        return len(answers) >= count

    eventually(ask)
    return answers


def recycling(app, *flags, **options):
    return Server(app, "--max-requests", 2, "--timeout", 20, *flags, workers=2, **options)


def test_each_worker_has_its_own_offset_in_a_file():
    with Server("shared_offset:app", workers=4) as server, ThreadPoolExecutor(8) as clients:
        answers = clients.map(lambda number: int(server.request(f"/{number}").data), range(1000))
        assert list(answers) == list(range(1000))
        assert not server.warnings()


def test_a_file_is_read_on_from_where_the_load_stopped_and_written_by_all(tmp_path):
    app = write_app("""
        import os, tempfile
        deleted = tempfile.TemporaryFile(buffering=0)
        deleted.write(b"0123456789")
        deleted.seek(4)
        logs = [open("written", "wb", buffering=0), open("appended", "ab", buffering=0)]
        first = []
        def answer():
            first.append(deleted.read(1).decode())
            for log in logs:
                log.write(b".")
            return os.getpid(), first[0], len(first)
    """)
    with recycling(app) as server:
        answers = from_several_workers(server).values()
    assert {digit for digit, _ in answers} == {"4"}
    dots = "." * sum(count for _, count in answers)
    assert (tmp_path / "written").read_text() == (tmp_path / "appended").read_text() == dots


def test_each_worker_has_its_own_copy_of_a_scratch_file():
    app = write_app("""
        import os, tempfile
        scratch = tempfile.TemporaryFile("w+")
        scratch.write("load")
        def answer():
            scratch.write(f" {os.getpid()}")
            scratch.seek(0)
            return os.getpid(), *scratch.read().split()
    """)
    with recycling(app) as server:
        for pid, (first, *others) in from_several_workers(server).items():
            assert (first, set(others)) == ("load", {str(pid)})


@pytest.mark.parametrize("lock", ["lockf", "flock"])
def test_workers_share_a_temporary_file_that_they_lock(lock):
    app = write_app(f"""
        import os, tempfile
        from fcntl import LOCK_EX, LOCK_UN, {lock} as lock
        counter = tempfile.TemporaryFile(buffering=0)
        counter.write(b"0")
        def answer():
            lock(counter, LOCK_EX)
            count = int(os.pread(counter.fileno(), 9, 0)) + 1
            __import__("time").sleep(0.01)
            counter.seek(0)
            counter.write(b"%d" % count)
            lock(counter, LOCK_UN)
            return count
    """)
    with Server(app, "--max-requests", 10, workers=3) as server, ThreadPoolExecutor(6) as clients:
        assert sorted(clients.map(server.json, ["/"] * 60)) == list(range(1, 61))
        assert not server.warnings()


def test_a_worker_that_locks_its_copy_too_late_keeps_what_it_wrote_and_warns():
    app = write_app("""
        import fcntl, os, tempfile
        scratch = tempfile.TemporaryFile(buffering=0)
        twin = os.dup(scratch.fileno())
        def answer():
            scratch.write(b"x")
            fcntl.lockf(scratch, fcntl.LOCK_EX)
            return os.pread(twin, 9, 0).decode()
    """)
    with Server(app) as server:
        assert [server.json("/"), server.json("/")] == ["x", "xx"]
        server.stop()
    assert ["keeps no other worker out" in it["message"] for it in server.warnings()] == [True]


def test_each_worker_has_its_own_epoll_instance():
    app = write_app("""
        import os, selectors
        selector, (ready, writer) = selectors.EpollSelector(), os.pipe()
        os.write(writer, b".")
        selector.register(ready, selectors.EVENT_READ, "load")
        def answer():
            if len(selector.get_map()) == 1:
                selector.register(writer, selectors.EVENT_WRITE, "worker")
            return os.getpid(), sorted(key.data for key, _ in selector.select(0))
    """)
    with recycling(app) as server:
        assert list(from_several_workers(server).values()) == [[["load", "worker"]]] * 3


def test_only_generators_that_the_system_seeded_are_seeded_again():
    app = write_app("""
        import copy, numpy, os, random
        own = [random.Random(), numpy.random.default_rng(), numpy.random.RandomState()]
        same = [random.Random(1), copy.deepcopy(random.Random(1)), numpy.random.default_rng(1)]
        first = []
        def answer():
            first.append([[it.random() for it in generators] for generators in (own, same)])
            return os.getpid(), *first[0]
    """)
    with recycling(app) as server:
        answers = from_several_workers(server).values()
    assert len({number for own, _ in answers for number in own}) == 9
    assert len({tuple(same) for _, same in answers}) == 1


def test_a_lock_on_a_file_from_the_load_keeps_workers_apart():
    app = write_app("""
        import fcntl, os
        lock = open("job.lock", "w")
        def post_fork(worker):
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                print("chosen")
            except BlockingIOError:
                print("passed over")
    """)
    with Server(app, "--post-fork", "written:post_fork", workers=3) as server:
        assert (len(server.logged("chosen")), len(server.logged("passed over"))) == (1, 2)


@pytest.mark.parametrize("flags", [(), ("--mode", "enabled", "--exit", "teardown")])
def test_the_import_s_folder_lasts_as_long_as_its_generation(flags):
    with Server("import_tempdir:app", "--max-requests", 5, *flags, workers=2) as server:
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


def test_however_the_load_planned_its_clean_up_the_master_does_it_once(tmp_path):
    app = write_app("""
        import atexit, multiprocessing, os, shutil, tempfile, time, weakref
        file = tempfile.NamedTemporaryFile(dir=".")
        paths = [file.name, *(tempfile.mkdtemp(dir=".") for _ in range(2))]
        atexit.register(shutil.rmtree, paths[1])
        atexit.register(lambda: shutil.rmtree(paths[2]))
        atexit.register(os.unlink, "written.py")
        atexit.unregister(os.unlink)
        weakref.finalize(file, print, "finalized")
        child = multiprocessing.get_context("fork").Process(target=time.sleep, args=[300], daemon=True)
        child.start()
        def answer(): return os.getpid(), paths, child.pid
    """)
    with recycling(app, "--mode", "enabled", "--exit", "teardown") as server:
        paths, child = from_several_workers(server).popitem()[1]
        server.wait_for("worker exited")
        assert all(map(os.path.exists, paths)) and "zombie" not in Path(f"/proc/{child}/status").read_text()
        assert server.stop() == 0
    assert not any(map(os.path.exists, [*paths, f"/proc/{child}"])) and os.path.exists("written.py")
    assert len(server.logged("finalized")) == 1 and not server.warnings() and not server.logged("Traceback")


def test_a_failed_load_removes_its_folder(tmp_path):
    app = write_app("import tempfile; folder = tempfile.TemporaryDirectory(dir='.'); 1 / 0")
    assert coldfork("serve", app, "-b", "127.0.0.1:0").returncode == 1
    assert [path.name for path in tmp_path.iterdir()] == ["written.py"]


def test_a_failed_load_loses_nothing_that_it_wrote():
    app = write_app("log = open('log', 'w'); log.write('loading'); 1 / 0")
    assert coldfork("serve", app, "-b", "127.0.0.1:0").returncode == 1
    assert Path("log").read_text() == "loading"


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
    with Server(app, "--timeout", 20) as server:
        assert server.request("/").status == 200
        assert server.stop() == 0
    assert sorted(Path("log").read_text().split()) == ["begun", "pending", "served"]


def test_a_file_that_a_thread_reads_at_the_fork_keeps_its_place():
    Path("data").write_text("onetwo")
    app = write_app("""
        import os, threading
        threading.Thread(target=threading.Event().wait, daemon=True).start()
        files = open("data", "rb"), open("data", "r+b")
        os.register_at_fork(before=lambda: [file.read(3) for file in files])
        def answer():
            return [file.read().decode() for file in files]
    """)
    with Server(app) as server:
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
    atexit.register(empty.close)
    log = open("log", "w")
    def answer():
        log.write("served")
"""


def test_threads_that_are_blocked_on_pipes_hold_up_no_fork_and_no_exit():
    with Server(write_app(BLOCKED_THREADS), "--graceful-timeout", 300) as server:
        assert server.request("/").status == 200
        assert server.stop() == 0
    assert Path("log").read_text() == "served"


def test_threads_that_are_blocked_on_pipes_hold_up_no_failed_load():
    done = coldfork("serve", write_app(BLOCKED_THREADS + "    1 / 0"), "-b", "127.0.0.1:0")
    assert done.returncode == 1 and "ZeroDivisionError" in done.stderr


@pytest.mark.parametrize("module", ["gzip", "bz2", "lzma"])
def test_a_compressed_file_that_is_being_written_is_named(module, tmp_path):
    app = write_app(f"""
        import io, {module}
        with {module}.open("closed", "wb") as closed:
            pass
        harmless = {module}.open("closed", "rb"), {module}.open(io.BytesIO(), "wb")
        log = {module}.open("log", "at")
    """)
    with Server(app) as server:
        server.wait_for("the app left a compressed file open")
        assert [it["file"] for it in server.warnings()] == [str(tmp_path / "log")]


def test_executors_start_afresh_in_each_worker():
    app = write_app("""
        import asyncio, logging.handlers, multiprocessing.pool, os, queue, sys, time
        from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
        class Subclass(ThreadPoolExecutor): pass
        fork = multiprocessing.get_context("fork")
        processes = [ProcessPoolExecutor(1, fork), ProcessPoolExecutor(1, fork)]
        pool, thread_pool, threads = fork.Pool(1), multiprocessing.pool.ThreadPool(1), Subclass(1)
        processes[0].submit(int).result()
        unawaited = threads.submit(lambda: time.sleep(0.2) or "loaded")
        loop = asyncio.new_event_loop()
        records = queue.Queue()
        logging.handlers.QueueListener(records, logging.StreamHandler(sys.stdout)).start()
        def answer():
            pids = [executor.submit(os.getppid).result() for executor in processes]
            pids += [pool.apply(os.getppid), thread_pool.apply(os.getpid), threads.submit(os.getpid).result()]
            pids.append(loop.run_until_complete(loop.run_in_executor(None, os.getpid)))
            # Only now. A pool that forked while this was being written would inherit the lock of stdout.
            records.put(logging.makeLogRecord({"msg": f"logged by {os.getpid()}", "levelno": 40}))
            return os.getpid(), pids, unawaited.result()
    """)
    with recycling(app) as server:
        for pid, answer in from_several_workers(server).items():
            assert answer == [[pid] * 6, "loaded"]
            server.wait_for(f"logged by {pid}")
        assert server.stop() == 0
    assert not server.warnings() and not server.logged("Traceback")


def test_a_queue_a_lock_and_a_manager_stay_shared():
    app = write_app("""
        import multiprocessing, os
        fork = multiprocessing.get_context("fork")
        count, jobs, manager = fork.Value("i"), fork.Queue(), fork.Manager()
        seen = manager.list(["load"])
        jobs.put(None)
        jobs.get()
        def answer():
            with count.get_lock():
                count.value += 1
                jobs.put(count.value)
                seen.append(jobs.get(timeout=30))
                return list(seen)
    """)
    with recycling(app) as server:
        assert [server.json("/") for _ in range(10)][-1] == ["load", *range(1, 11)]
        assert not server.warnings()


def test_no_two_workers_share_a_connection_of_a_pool_s_subclass(database_url):
    env = {"DATABASE_URL": database_url.replace(":", "+psycopg:", 1)}
    with Server("pool_subclass:app", workers=4, env=env) as server, ThreadPoolExecutor(8) as clients:
        responses = list(clients.map(server.request, ["/"] * 200))
        assert {response.status for response in responses} == {200} and not server.warnings()
    pairs = {tuple(response.data.split()) for response in responses}
    assert len({backend for _, backend in pairs}) == len(pairs) > 1


def test_database_clients_connect_again_in_each_worker(database_url):
    app = write_app(f"""
        import os, psycopg2.pool, psycopg_pool, sqlalchemy.orm
        url, query = {database_url!r}, "select pg_backend_pid()"
        engine = sqlalchemy.create_engine(url.replace(":", "+psycopg:", 1))
        session, held = sqlalchemy.orm.Session(engine), engine.connect()
        new = psycopg_pool.ConnectionPool(url, min_size=1, open=True)
        old = psycopg2.pool.ThreadedConnectionPool(1, 2, url)
        def answer():
            backends = [it.scalar(sqlalchemy.text(query)) for it in (session, held)]
            with new.connection() as connection:
                backends += connection.execute(query).fetchone()
            with (connection := old.getconn()).cursor() as cursor:
                cursor.execute(query)
                backends += cursor.fetchone()
            old.putconn(connection)
            return os.getpid(), *backends
    """)
    with recycling(app, "--warm-up", "/") as server:
        backends = [backend for answer in from_several_workers(server).values() for backend in answer]
        assert len(set(backends)) == len(backends) == 12 and not server.warnings()


BARE_CONNECTION = """
    import os, {driver}
    connection = {driver}.connect({url!r})
    def ask(query):
        with connection.cursor() as cursor:
            cursor.execute(query)
            return cursor.description and cursor.fetchone()
    ask({setup!r})
    connection.commit()
    def answer():
        try:
            return os.getpid(), *ask("select pg_backend_pid(), current_setting('search_path'), current_user")
        except connection.Error:
            return os.getpid(), "closed"
    for _ in range(10):
        answer()
"""


@pytest.mark.parametrize(("driver", "workers"), [("psycopg2", 2), ("psycopg", 2), ("psycopg2", 1)])
def test_a_bare_postgresql_connection_becomes_each_worker_s_own(database_url, driver, workers):
    setup = "set search_path = shop, public; set role pg_monitor"
    app = write_app(BARE_CONNECTION.format(driver=driver, url=database_url, setup=setup))
    with Server(app, "--max-requests", 2, workers=workers) as server:
        answers = from_several_workers(server).values()
        assert [rest for _, *rest in answers] == [["shop, public", "pg_monitor"]] * 3
        assert len({backend for backend, *_ in answers}) == 3 and not server.warnings()


@pytest.mark.parametrize("setup", ["create temp table t ()", "listen news", "select pg_advisory_lock(1)"])
def test_a_session_with_state_of_its_own_is_not_passed_off_as_new(database_url, setup):
    with recycling(
        write_app(BARE_CONNECTION.format(driver="psycopg2", url=database_url, setup=setup))
    ) as server:
        assert server.json("/")[1] == "closed"
    assert [warning["owner"] for warning in server.warnings()] == ["written.connection"]


def test_http_clients_connect_again_in_each_worker():
    with Server(write_app("answer = lambda: request['REMOTE_PORT']", "peer"), "--keep-alive", 60) as peer:
        app = write_app(f"""
            import httpx, os, requests
            clients = requests.Session(), httpx.Client(trust_env=False)
            clients[0].trust_env = False
            url = "http://127.0.0.1:{peer.port}"
            def answer(): return os.getpid(), *(it.get(url).json() for it in clients)
        """)
        with recycling(app, "--warm-up", "/") as server:
            ports = [port for answer in from_several_workers(server).values() for port in answer]
            assert len(set(ports)) == 6 and not server.warnings()


@pytest.fixture
def echo():
    """A server that answers `?` with the client's port, and notes any other line with it."""

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            for line in self.rfile:
                if line == b"?\n":
                    self.wfile.write(b"%d" % self.client_address[1])
                else:
                    server.lines.append(self.client_address[1])

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads, server.lines = True, []
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


CLIENT = """
    import os, socket
    class Client:
        def __init__(self):
            self.socket = socket.create_connection({address})
        def ask(self):
            self.socket.sendall(b"?\\n")
            return int(self.socket.recv(99))
    client = Client()
    at_load = {at_load}
    def post_fork(worker):
        global client
        client = Client()
    def answer():
        try:
            return os.getpid(), client.ask() == at_load, client.ask()
        except OSError:
            return os.getpid(), "closed"
"""


def test_a_connection_that_carries_replies_is_closed_in_workers_and_named(echo):
    app = write_app(CLIENT.format(address=echo.server_address, at_load="client.ask()"))
    with recycling(app) as server:
        assert list(from_several_workers(server).values()) == [["closed"]] * 3
    [warning] = server.warnings()
    assert warning["owner"] == "written.client" and warning["socket"].endswith(f":{echo.server_address[1]}")
    assert "--post-fork" in warning["help"] and "--no-preload" in warning["help"]

    for cure in ("--post-fork", "written:post_fork"), ("--no-preload",):
        with recycling(app, *cure) as server:
            assert len({port for _, port in from_several_workers(server).values()}) == 3
            assert not server.warnings()


def test_a_lone_worker_keeps_such_a_connection_and_its_replacement_does_not(echo):
    app = write_app(CLIENT.format(address=echo.server_address, at_load="client.ask()"))
    with Server(app, "--max-requests", 2) as server:
        assert [answer[0] for answer in from_several_workers(server, 2).values()] == [True, "closed"]


def test_an_unused_connection_is_made_again_for_each_worker(echo):
    with recycling(write_app(CLIENT.format(address=echo.server_address, at_load=None))) as server:
        assert len({port for _, port in from_several_workers(server).values()}) == 3
        assert not server.warnings()


def test_each_worker_connects_a_socket_that_the_load_only_made(echo):
    app = write_app(f"""
        import functools, os, socket
        client = socket.socket()
        connect = functools.cache(lambda: client.connect({echo.server_address}))
        def answer():
            connect()
            return os.getpid(), client.getsockname()[1]
    """)
    with recycling(app) as server:
        assert len({port for (port,) in from_several_workers(server).values()}) == 3
        assert not server.warnings()


def test_sockets_that_only_send_stay_shared(echo):
    with socket.socket(type=socket.SOCK_DGRAM) as statsd:
        statsd.bind(("127.0.0.1", 0))
        statsd.settimeout(60)
        app = write_app(f"""
            import os, socket
            log = socket.create_connection({echo.server_address})
            metrics = socket.socket(type=socket.SOCK_DGRAM)
            metrics.connect({statsd.getsockname()})
            sent = []
            def answer():
                sent.append((log.send(b"line\\n"), metrics.send(b"count")))
                return os.getpid(), len(sent)
            answer()
            sent.clear()
        """)
        with recycling(app) as server:
            sent = 1 + sum(count for (count,) in from_several_workers(server).values())
            assert len({statsd.recvfrom(99) for _ in range(sent)}) == 1 and not server.warnings()
            eventually(lambda: len(echo.lines) == sent)
    assert len(set(echo.lines)) == 1


def test_the_pipes_to_a_helper_program_count_as_a_connection():
    app = write_app("""
        import subprocess
        helper = subprocess.Popen("cat", stdin=-1, stdout=-1, bufsize=0)
        def answer(): return helper.stdout.read(1).decode()
        helper.stdin.write(b"meant for the load")
    """)
    with Server(app, workers=2) as server:
        assert server.json("/") == ""
    assert [warning["owner"] for warning in server.warnings()] == ["written.helper"]


def holders(port, pids):
    """Those of `pids` that have a socket which listens on `port`."""
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
    names = {f"socket:[{row[9]}]" for row in rows if row[1].endswith(f":{port:04X}") and row[3] == "0A"}
    links = {
        pid: {os.path.realpath(fd).rpartition("/")[2] for fd in Path(f"/proc/{pid}/fd").iterdir()}
        for pid in pids
    }
    return [pid for pid in pids if names & links[pid]]


def test_the_app_s_own_port_stays_with_the_master_and_passes_to_the_next():
    port = free_port()
    with Server("own_port:app", workers=2, env={"SIDE_PORT": str(port)}) as server:
        assert [warning["socket"] for warning in server.warnings()] == [f"bound to 127.0.0.1:{port}"]
        for generation in 2, 3:
            server.process.send_signal(signal.SIGHUP)
            server.wait_for("ready", generation=generation)
        stats = eventually(lambda: len((now := server.stats())["masters"]) == 1 and now)
        master = stats["masters"][0]["pid"]
        assert holders(port, [master, *(worker["pid"] for worker in stats["workers"])]) == [master]
        eventually(lambda: Path("/proc/net/tcp").read_text().count(f":{port:04X} 00000000:0000 0A") == 1)
        with pytest.raises(urllib.error.HTTPError, match="501"):
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:{port}")

        # Another server still finds the port taken.
        other = write_app(f"import socket; socket.create_server(('127.0.0.1', {port}))")
        assert "Address already in use" in coldfork("serve", other, "-b", "127.0.0.1:0").stderr


def test_a_port_that_a_reload_cannot_have_is_named():
    with Server(write_app("answer = int")) as server, socket.create_server(("127.0.0.1", 0)) as taken:
        write_app(f"import socket; socket.create_server({taken.getsockname()})")
        server.process.send_signal(signal.SIGHUP)
        server.wait_for("reload failed")
        assert (
            "restart"
            in server.wait_for("old generation may hold", socket="{}:{}".format(*taken.getsockname()))["help"]
        )
        assert server.json("/") == 0


@pytest.mark.real_apps
def test_threads_that_restart_themselves_or_that_nothing_needs_get_no_warning():
    app = write_app("""
        import io, numpy, threading, tqdm
        from opentelemetry.sdk.metrics import MeterProvider, export as metrics
        from opentelemetry.sdk.trace import TracerProvider, export as traces
        tracing = TracerProvider()
        tracing.add_span_processor(traces.BatchSpanProcessor(traces.ConsoleSpanExporter()))
        meters = MeterProvider([metrics.PeriodicExportingMetricReader(metrics.ConsoleMetricExporter())])
        list(tqdm.tqdm(range(3), file=io.StringIO()))
        numpy.ones((400, 400)) @ numpy.ones((400, 400))
        at_load = threading.active_count()
        def answer(): return at_load, threading.active_count()
    """)
    with Server(app, workers=2, env={"OPENBLAS_NUM_THREADS": "2"}) as server:
        assert server.json("/") == [4, 3] and not server.warnings()


@pytest.mark.real_apps
def test_sentry_and_loguru_work_in_workers_with_no_warning():
    receiver = write_app("answer = lambda: print('event')", "peer")
    with Server(receiver, "--keep-alive", 60) as peer:
        app = write_app(f"""
            import os, sentry_sdk, sys
            from loguru import logger
            dsn = "http://key@127.0.0.1:{peer.port}/1"
            sentry_sdk.init(dsn, http_proxy="", auto_enabling_integrations=False)
            logger.add(sys.stdout, enqueue=True, format="{{message}}")
            def answer():
                sentry_sdk.capture_message("hello")
                sentry_sdk.flush(60)
                logger.info(f"logged by {{os.getpid()}}")
                return os.getpid()
            sentry_sdk.start_session(), sentry_sdk.end_session(), answer()
        """)
        with Server(app, workers=2) as server:
            at_load = len(peer.logged("event"))
            server.wait_for(f"logged by {server.json('/')}", exact=True)
            eventually(lambda: len(peer.logged("event")) > at_load)
            assert not server.warnings()


@pytest.mark.real_apps
def test_arrow_grpc_and_pymongo_get_no_warning():
    app = write_app(f"""
        import grpc, io, pyarrow.csv, pymongo, threading
        pyarrow.csv.read_csv(io.BytesIO(b"a\\n1"))
        channel = grpc.insecure_channel("127.0.0.1:{free_port()}")
        mongo = pymongo.MongoClient("127.0.0.1", {free_port()}, serverSelectionTimeoutMS=1)
        def answer():
            try:
                mongo.admin.command("ping")
            except pymongo.errors.ServerSelectionTimeoutError:
                return any(thread.name.startswith("pymongo") for thread in threading.enumerate())
    """)
    with Server(app, workers=2) as server:
        assert server.json("/") and not server.warnings() and not server.logged("before fork")


@pytest.mark.real_apps
def test_redis_clients_connect_again_in_each_worker(tmp_path):
    program = shutil.which("redis-server") or missing("Redis is not installed: run tests/install")
    app = write_app("""
        import os, redis
        clients = [redis.Redis(unix_socket_path="redis", single_connection_client=one) for one in (0, 1)]
        def answer(): return os.getpid(), *(client.client_id() for client in clients)
    """)
    with subprocess.Popen([program, "--port", "0", "--unixsocket", "redis", "--save", ""]) as redis:
        try:
            eventually((tmp_path / "redis").exists)
            with recycling(app, "--warm-up", "/") as server:
                ids = [it for answer in from_several_workers(server).values() for it in answer]
                assert len(set(ids)) == 6 and not server.warnings()
        finally:
            redis.terminate()


def test_each_other_thread_is_named_once_unless_a_hook_starts_it_again():
    app = write_app("""
        import ctypes, os, threading
        def start(name): threading.Thread(target=threading.Event().wait, name=name, daemon=True).start()
        def post_fork(worker): start("mended")
        start("mended"), start("scheduler")
        libc, thread = ctypes.CDLL(None), ctypes.c_ulong()
        libc.pthread_create(ctypes.byref(thread), None, libc.sleep, ctypes.c_void_p(300))
        libc.pthread_setname_np(thread, b"poller")
        def answer(): return [os.getpid()]
    """)
    with recycling(app, "--post-fork", "written:post_fork") as server:
        from_several_workers(server)
    assert [warning["threads"] for warning in server.warnings()] == ["scheduler, poller (native)"]
