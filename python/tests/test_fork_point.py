"""The master shares the load up to the first thing that must be a process's own, and no further."""

import contextlib
import json
import os
import signal
import sqlite3
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness import (
    HAS_IMMORTALS,
    Server,
    Traffic,
    coldfork,
    eventually,
    recycling,
    serving,
    write_app,
)
from kafka_broker import Broker
from websockets.sync.client import connect

pytestmark = pytest.mark.usefixtures("outside_checkout")


# The table comes first, and is large enough for a spare to be kept after it.
TABLE_THEN = """
import os
PEER = os.environ.get("PEER")
TABLE = [f"{{n:0400}}" for n in range(30_000)]
before = os.readlink("/proc/self")
{act}
after = os.readlink("/proc/self")
def answer(): return os.getpid(), int(before), int(after), os.getppid()
"""

ACTS = {
    "draws a uuid": "own = __import__('uuid').uuid4()",
    "draws a uuid ": "own = __import__('uuid').uuid1()",
    "asks for a process id": "own = os.getpid()",
    "asks for a process id ": "own = __import__('multiprocessing').current_process().pid",
    "from the clock": "own = __import__('random').Random(__import__('time').time_ns() % 2**32)",
    "from the clock ": "from datetime import datetime; __import__('random').seed(str(datetime.now()))",
    "the thread poller, which is not carried as it does not come to rest": (
        "from threading import *; Thread(None, exec, 'poller', ['while True: pass'], daemon=True).start()"
    ),
    "connected to 127.0.0.1:": "import socket; own = socket.create_connection(('127.0.0.1', int(PEER)))",
    "the open file": "own = open('written', 'w')",
    "the open file ": "own = __import__('sqlite3').connect('data'); own.execute('pragma schema_version')",
    "the compressed file": "own = __import__('gzip').open('log', 'ab')",
    "shared memory": "own = __import__('mmap').mmap(-1, 4096)",
    "the temporary file or folder": "own = __import__('tempfile').TemporaryDirectory(dir='.')",
    "has an exit handler": "os.makedirs('cache', exist_ok=True); __import__('atexit').register(int)",
    "is the one process to create": "os.path.exists('first') or open('first', 'x').close()",
    "the child process cat": "own = __import__('subprocess').Popen('cat', stdin=-1)",
}


@pytest.mark.parametrize("reason", ACTS)
def test_what_comes_before_an_act_is_shared_and_the_log_says_where_that_ends(reason, echo):
    app = write_app(TABLE_THEN.format(act=ACTS[reason]))
    with recycling(app, env={"PEER": str(echo.server_address[1])}) as server:
        first = server.wait_for("master started")["master_pid"]
        [master] = server.stats()["masters"]
        for pid, answer in server.from_several_workers().items():
            assert answer == [first, pid, master["pid"]]
        point = server.fork_point()
        assert (point["file"], point["line"]) == (str(Path("written.py").absolute()), 6)
        assert reason.strip() in point["reason"] and point["private_bytes"] < 8 << 20
        assert server.stop() == 0 and not server.warnings()
    [line] = server.logged("sharing ends")
    assert all(it in line["message"] for it in ("written.py:6", point["reason"], " MiB", point["help"]))


@pytest.mark.parametrize(
    "act",
    [
        "own, other = os.pipe(); os.close(other)",
        "own = open('/proc/self/stat')",
        "import random; own = random.Random(random.getrandbits(64))",
        "import numpy; own = numpy.random.RandomState(numpy.random.randint(2**20, 2**31))",
        "import numpy; own = numpy.random.default_rng(numpy.random.default_rng().integers(2**20, 2**31))",
        "import weakref; os.mkdir(own := os.urandom(8).hex()); weakref.finalize(os, os.rmdir, own)",
        "own = __import__('ctypes').CDLL(None).inotify_init()",
        "__import__('signal').alarm(3000)",
        "from ctypes import *; CDLL('librt.so.1').timer_create(1, None, byref(c_void_p()))",
        "import numpy, time; numpy.random.seed(int(time.time() * 1000) % 2**32)",
        "import numpy, time; seed = time.time_ns() >> 3; own = numpy.random.default_rng(seed)",
    ],
)
def test_what_is_known_only_afterwards_is_each_worker_s_own(act):
    with recycling(write_app(TABLE_THEN.format(act=act))) as server:
        assert all(pid == after for pid, (_, after, _) in server.from_several_workers().items())
        assert server.fork_point()["file"].endswith("written.py")


@pytest.mark.one_version
def test_no_worker_goes_on_from_a_place_that_counts_on_a_file_which_has_gone():
    act = "open(it := os.urandom(8).hex(), 'w').close(); _ = TABLE * 40; os.getpid(); os.rename(it, 'all')"
    with recycling(write_app(TABLE_THEN.format(act=act))) as server:
        assert all(pid == after for pid, (_, after, _) in server.from_several_workers().items())


@pytest.mark.parametrize("check", ["os.path.exists('name')", "Path('name').is_file()", "opens('name')"])
def test_what_the_first_load_has_made_because_it_was_missing_is_not_made_again(check):
    app = write_app(f"""
        import os, uuid
        from pathlib import Path
        def opens(path):
            try:
                return open(path)
            except FileNotFoundError:
                return None
        if not {check}:
            TABLE = [f"{{n:0400}}" for n in range(30_000)]
            os.mkdir("folder")
            Path("name").write_text(uuid.uuid4().hex)
        NAME = Path("name").read_text()
        def answer(): return os.getpid(), NAME
    """)
    with recycling(app) as server:
        assert len({name for (name,) in server.from_several_workers().values()}) == 1


def test_an_event_of_multiprocessing_is_each_worker_s_own_if_there_is_a_fork_point():
    app = write_app("""
        import multiprocessing, os
        stop, own, first = multiprocessing.Event(), os.getpid(), []
        def answer():
            first.append(stop.is_set())
            stop.set()
            return os.getpid(), first[0]
    """)
    with recycling(app) as server:
        assert list(server.from_several_workers().values()) == [[False]] * 3


@pytest.mark.one_version
def test_what_comes_after_a_talk_is_shared_up_to_an_identity():
    act = "os.system('true'); more = b'x' * (30 << 20); os.getpid()"
    with recycling(write_app(TABLE_THEN.format(act=act))) as server:
        assert server.fork_point()["private_bytes"] < 8 << 20


@pytest.mark.one_version
def test_a_spare_keeps_no_lock_that_the_load_has_let_go_of():
    act = """
import fcntl
for _ in range(2):
    with open("lock", "a") as file:
        TABLE += TABLE * 40
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
"""
    with Server(write_app(TABLE_THEN.format(act=act))) as server:
        assert server.shares_all()


@pytest.mark.one_version
def test_the_cost_is_what_the_rest_of_the_load_takes():
    app = write_app("import os; own = os.getpid(); rest = b'x' * (40 << 20); answer = int")
    with Server(app, workers=2) as server:
        for pid in server.process.pid, server.stats()["masters"][0]["pid"]:
            inspection = json.loads(coldfork("inspect", pid, "--json", "-").stdout)
            assert inspection["fork_point"] == server.fork_point()
            assert "written.py:1: the load asks for a process id" in inspection["verdict"]["cure"]
        assert 40 << 20 <= server.fork_point()["private_bytes"] < 44 << 20
        assert "each worker 4" in server.wait_for("sharing ends")["message"]


@pytest.mark.parametrize(
    "act",
    [
        "logging.config.dictConfig({'version': 1, 'handlers': {'own': {'()': Stamped}}})",
        "concurrent.futures.ThreadPoolExecutor().submit(threading.Event().wait, 0.01).result(); Stamped()",
        "os.register_at_fork(after_in_child=lambda: later); Stamped(); later = 1",
    ],
)
def test_nothing_is_forked_in_the_midst_of_code_that_has_a_fork_handler(act):
    stamped = """
import concurrent.futures, logging.config, threading
class Stamped(logging.Handler):
    def __init__(self): self.own = super().__init__(), os.getpid()
"""
    with recycling(write_app(TABLE_THEN.format(act=stamped + act))) as server:
        assert all(pid == after for pid, (_, after, _) in server.from_several_workers().items())
        assert server.stop() == 0 and not server.warnings() and not server.logged("Error")


@pytest.mark.one_version
def test_all_workers_but_one_share_a_table_that_comes_before_a_connection(echo):
    env = {"BACKEND": str(echo.server_address[1])}
    with Server("table_then_connection:app", workers=4, env=env) as server, ThreadPoolExecutor(8) as clients:
        paths = [f"/{number}" for number in range(40)]
        assert [it.data.decode() for it in clients.map(server.request, paths)] == paths
        sizes = sorted(it["private_bytes"] for it in server.stats()["workers"])
        assert not HAS_IMMORTALS or sizes[2] < 25 << 20


def lines(path):
    return Path(path).read_text().split() if Path(path).exists() else []


@pytest.mark.real_apps
@pytest.mark.parametrize("flags", [[], ["--refork-after", 5]])
@pytest.mark.parametrize("app", ["scheduler_jobs:app", "kafka_producer:app"])
def test_work_that_a_request_hands_to_the_load_s_thread_is_done(app, flags):
    with serving(Broker) as broker:
        with Server(app, *flags, workers=3, env={"BROKER": "{}:{}".format(*broker.server_address)}) as server:
            assert {server.request(f"/{number}").status for number in range(60)} == {200}
            eventually(lambda: len(lines("done.txt")) >= 60)
    assert sorted(map(int, lines("done.txt"))) == list(range(60))


@pytest.mark.real_apps
def test_polars_answers_in_every_worker():
    with recycling("polars_table:app") as server:
        assert {server.request("/1").data for _ in range(8)} == {b"10"}


@pytest.mark.one_version
@pytest.mark.parametrize(
    "app", ["clock_seed:app", "flock_counter:app", pytest.param("pid_ids:app", marks=pytest.mark.real_apps)]
)
def test_no_id_is_handed_out_twice(app):
    with Server(app, workers=4) as server, ThreadPoolExecutor(8) as clients:
        ids = [it for answer in clients.map(server.request, ["/"] * 200) for it in answer.data.split()]
    assert len(set(ids)) == len(ids) >= 200


@pytest.mark.real_apps
def test_a_broadcast_reaches_the_clients_of_every_worker(redis_socket):
    def expect(client, start):
        while not (message := client.recv(60)).startswith(start):
            pass
        return json.loads(message.removeprefix(start.rstrip("[")))

    with Server("socketio_broadcast:app", workers=2, env={"REDIS": f"unix://{redis_socket}"}) as server:
        with contextlib.ExitStack() as stack:
            by_worker = {}
            while len(by_worker) < 2:
                url = f"ws://127.0.0.1:{server.port}/socket.io/?EIO=4&transport=websocket"
                client = stack.enter_context(connect(url, proxy=None))
                client.recv(60), client.send("40"), expect(client, "40")
                client.send('421["say", "hello"]')
                by_worker[expect(client, "431[")[0]] = client
            first, second = by_worker.values()
            with pytest.importorskip("redis").Redis(unix_socket_path=str(redis_socket)) as peer:
                eventually(lambda: peer.pubsub_numsub("socketio")[0][1] == 2)
            first.send('42["say", "to all"]')
            while expect(second, "42[") != ["said", "to all"]:
                pass


def test_numpy_s_generators_draw_as_if_each_worker_had_made_them():
    app = write_app("""
        import functools, numpy as np, os, pickle
        same = [np.random.Generator(np.random.PCG64(42).jumped()), np.random.default_rng()]
        same[1].bit_generator.state = np.random.default_rng(7).bit_generator.state
        same.append(pickle.loads(pickle.dumps(np.random.RandomState(42))))
        own = np.random.Generator(np.random.PCG64().jumped())
        @functools.cache
        def answer(): return os.getpid(), str([it.random() for it in same]), own.random()
    """)
    with recycling(app) as server:
        same, own = map(set, zip(*server.from_several_workers().values()))
        assert (len(same), len(own)) == (1, 3)


@pytest.mark.one_version
def test_rows_outlast_a_killed_master():
    app = write_app("""
        import os, sqlite3
        db = sqlite3.connect("shop.db", isolation_level=None)
        db.execute("pragma journal_mode=wal")
        db.execute("create table if not exists orders (n)")
        def answer():
            db.execute("insert into orders values (1)")
            return os.getppid()
    """)

    def count():
        with contextlib.closing(sqlite3.connect("shop.db")) as other:
            return other.execute("select count(*) from orders").fetchone()[0]

    with Server(app) as server:
        os.kill(server.json("/"), signal.SIGKILL)
        server.wait_for("master exited")
        for stored in range(1, 21):
            assert count() == stored
            server.json("/")
    assert count() == 21


LEADER = """
    import fcntl, os, threading
    try:
        {election}
        TABLE = [f"{{n:0400}}" for n in range(30_000)]
        name = __import__("uuid").uuid4()
        threading.Thread(target=threading.Event().wait, daemon=True).start()
        print("leader", os.getpid())
    except OSError:
        pass
    def answer(): return [os.getpid()]
"""


@pytest.mark.one_version
@pytest.mark.parametrize("election", ["os.mkdir('elected')", "open('elected', 'x').close()"])
def test_only_the_load_that_won_an_election_starts_the_leader_s_thread(election):
    with Server(write_app(LEADER.format(election=election)), workers=3) as server:
        [leader] = (int(it["message"].split()[1]) for it in server.logged("leader "))
        assert leader in [it["pid"] for it in server.stats()["workers"]]


@pytest.mark.one_version
def test_a_lock_passes_to_a_new_leader_at_a_recycling_and_at_a_reload():
    election = "fcntl.flock(lock := open('lock', 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    with Server(write_app(LEADER.format(election=election)), "--max-requests", 2) as server:
        first, _ = server.json("/"), server.json("/")
        eventually(lambda: len(server.logged("leader ")) == 2)
        assert server.json("/") != first
        server.process.send_signal(signal.SIGHUP)
        eventually(lambda: len(server.logged("leader ")) == 3)
        [worker] = eventually(lambda: len(now := server.stats()["workers"]) == 1 and now)
        assert worker["generation"] == 2 and server.logged(f"leader {worker['pid']}")


@pytest.mark.one_version
def test_so_does_a_lock_that_a_hook_or_a_startup_takes():
    app = write_app("""
        import fcntl, os
        def elect(worker):
            global lock
            try:
                fcntl.flock(lock := open("lock", "a"), fcntl.LOCK_EX | fcntl.LOCK_NB)
                print("leader of", worker.generation)
            except OSError:
                pass
        answer = int
    """)
    with Server(app, "--post-fork", "written:elect", "--max-requests", 1) as server:
        server.json("/")
        eventually(lambda: len(server.logged("leader of 1")) == 2)
        server.process.send_signal(signal.SIGHUP)
        server.wait_for("leader of 2")
        assert server.shares_all()


@pytest.mark.parametrize("act", ["own = os.getpid()", "own = os.pipe()"])
def test_a_generation_keeps_its_code_when_the_files_change_and_a_broken_reload_changes_nothing(act):
    Path("rest.py").write_text("EDITION = 1")
    app = write_app(f"import os\n{act}\nimport rest\ndef answer(): return os.getpid(), rest.EDITION")
    with recycling(app) as server, Traffic(lambda: server.json("/")) as traffic:
        Path("rest.py").write_text("1 / 0")
        server.process.send_signal(signal.SIGHUP)
        assert "ZeroDivisionError" in server.wait_for("reload failed")["cause"]
        assert list(server.from_several_workers(5).values()) == [[1]] * 5
        Path("rest.py").write_text("EDITION = 222")
        server.process.send_signal(signal.SIGHUP)
        eventually(lambda: traffic.answers[-1][1] == 222)


@pytest.mark.one_version
def test_the_rest_of_a_load_has_the_time_of_a_load():
    app = write_app("import os, time; own = os.getpid(); time.sleep(2); answer = int")
    with Server(app, "--timeout", 1) as server:
        assert server.json("/") == 0 and not server.warnings()


@pytest.mark.parametrize("flags", [[], ["--no-preload"]])
def test_each_worker_removes_its_own_temporary_files(flags):
    app = write_app("""
        import os, tempfile
        file, folder = tempfile.NamedTemporaryFile(dir="."), tempfile.TemporaryDirectory(dir=".")
        def answer(): return os.getpid(), os.path.exists(file.name), os.path.exists(folder.name)
    """)
    with recycling(app, *flags) as server:
        assert list(server.from_several_workers(4).values()) == [[True, True]] * 4
        assert server.stop() == 0
    assert not list(Path().glob("tmp*"))


MENDABLE = """
    import os, socket, threading
    def work(): threading.Event().wait()
    def mend(*_):
        global client
        client = socket.create_connection({address})
        {restart}
    client = socket.create_connection({address})
    threading.Thread(target=work, daemon=True).start()
    {register}
    def answer():
        client.sendall(b"?\\n")
        return os.getpid(), int(client.recv(99)), threading.active_count()
"""


@pytest.mark.parametrize("by_hook", [True, False])
def test_what_a_hook_or_a_fork_handler_mends_is_shared(echo, by_hook):
    source = MENDABLE.format(
        address=echo.server_address,
        restart="threading.Thread(target=work, daemon=True).start()",
        register="" if by_hook else "os.register_at_fork(after_in_child=mend)",
    )
    with recycling(write_app(source), *["--post-fork", "written:mend"] * by_hook) as server:
        ports, threads = map(set, zip(*server.from_several_workers().values()))
        assert (len(ports), threads) == (3, {2}) and server.shares_all()


@pytest.mark.one_version
def test_what_a_hook_leaves_unmended_is_a_fork_point(echo):
    source = MENDABLE.format(address=echo.server_address, restart="", register="")
    with recycling(write_app(source), "--post-fork", "written:mend") as server:
        ports, threads = map(set, zip(*server.from_several_workers().values()))
        assert (len(ports), threads) == (3, {2}) and "the thread" in server.fork_point()["reason"]


def test_an_asgi_app_has_a_fork_point_and_its_lifespan_after_it():
    Path("own.py").write_text("import uuid; from asgi_spec import app; name = uuid.uuid4()")
    with Server("own:app", "--lifespan", "master", workers=2) as server:
        assert server.fork_point()["file"].endswith("own.py") and server.stop() == 0
    assert len(server.logged("startup in")) == len(server.logged("shutdown in")) == 2


@pytest.mark.parametrize("act", ["own = os.getpid()", "own = open('written', 'w')"])
def test_a_load_on_uvicorn_s_running_loop_is_shared_up_to_its_fork_point(act):
    source = "import asyncio; loop = asyncio.get_running_loop()" + TABLE_THEN.format(act=act)
    Path("looped.py").write_text(
        source
        + textwrap.dedent("""
        async def app(scope, receive, send):
            assert scope["type"] == "http" and asyncio.get_running_loop() is loop
            body = __import__("json").dumps(await asyncio.to_thread(answer)).encode()
            await send({"type": "http.response.start", "status": 200})
            await send({"type": "http.response.body", "body": body})
    """)
    )
    with recycling("looped:app", "--no-access-log") as server:
        first = server.wait_for("master started")["master_pid"]
        assert all(rest[:2] == [first, pid] for pid, rest in server.from_several_workers().items())


@pytest.mark.one_version
def test_no_spare_is_left():
    with Server(write_app(TABLE_THEN.format(act="open('made', 'w').close()")), workers=2) as server:
        [master] = server.stats()["masters"]
        lists = [*Path(f"/proc/{server.process.pid}/task").glob("*/children")]
        eventually(lambda: [int(pid) for it in lists for pid in it.read_text().split()] == [master["pid"]])


@pytest.mark.parametrize("job", ["uuid.uuid4", "os.getpid"])
def test_an_id_that_an_executor_takes_for_the_load_is_each_worker_s_own(job):
    app = write_app(f"""
        import os, uuid
        from concurrent.futures import ThreadPoolExecutor
        own = str(ThreadPoolExecutor(1).submit({job}).result())
        answer = lambda: [os.getpid(), own]
    """)
    with recycling(app) as server:
        assert len({own for [own] in server.from_several_workers().values()}) == 3


@pytest.mark.parametrize(
    "seeding",
    [
        "pool.submit(random.seed, time.time_ns()).result()",
        "random.seed(pool.submit(time.time_ns).result() // 7)",
    ],
    ids=["the seed", "the clock"],
)
def test_a_seed_from_the_clock_is_each_worker_s_own_though_an_executor_has_a_part(seeding):
    app = write_app(f"""
        import os, random, time
        from concurrent.futures import ThreadPoolExecutor
        pool = ThreadPoolExecutor(1)
        {seeding}
        own = random.random()
        answer = lambda: [os.getpid(), own]
    """)
    with recycling(app) as server:
        assert len({own for [own] in server.from_several_workers().values()}) == 3
