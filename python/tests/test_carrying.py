"""Each worker has its own running copy of the load's threads, and of the descriptors between them."""

import json
import os
import socketserver
import subprocess
import sys
from pathlib import Path

import pytest
from harness import Server, eventually, recycling, serving, write_app
from test_freeze_regressions import needs_regression_tests, regressions

pytestmark = pytest.mark.usefixtures("outside_checkout")

START = """
import asyncio, ctypes, os, queue, select, socket, sys, threading, time
def start(work, *arguments, name=None):
    thread = threading.Thread(target=work, args=arguments, name=name, daemon=True)
    thread.start()
    return thread
"""
# It is large enough for a spare to be kept after it.
TABLE = '\nTABLE = [f"{n:0400}" for n in range(30_000)]\nloaded_in = int(os.readlink("/proc/self"))\n'

# Each defines `ask`, which gives 42 only if this process has its own of everything.
LOADS = {
    "queue": """
jobs, results = queue.Queue(), queue.SimpleQueue()
thread = start(lambda: [results.put(it * 2) for it in iter(jobs.get, 0)])
def ask():
    assert os.path.exists(f"/proc/self/task/{thread.native_id}")
    return jobs.put(21) or results.get()
""",
    **{
        name: f"""
import uvloop
loop = {name}.new_event_loop()
start(loop.run_forever)
async def echo():
    ours, theirs = socket.socketpair()
    reader, writer = await asyncio.open_connection(sock=ours)
    with theirs:
        await asyncio.to_thread(theirs.send, b"42")
    await asyncio.get_running_loop().getaddrinfo("localhost", 80)
    text = await reader.read()
    writer.close()
    return int(text)
def ask(): return asyncio.run_coroutine_threadsafe(echo(), loop).result()
ask()
"""
        for name in ("asyncio", "uvloop")
    },
    "pipes with content": """
(reader, writer), (left, right), counter = os.pipe(), socket.socketpair(), os.eventfd(2)
poller = select.epoll()
poller.register(reader, select.EPOLLIN)
same = select.epoll.fromfd(os.dup(poller.fileno()))
os.write(writer, b"a"), left.send(b"b")
def ask():
    same.register(counter, select.EPOLLIN)
    assert {it for it, _ in poller.poll(0)} == {reader, counter}
    poller.unregister(counter)
    assert (os.read(reader, 9), right.recv(9), os.eventfd_read(counter)) == (b"a", b"b", 2)
    os.write(writer, b"a"), left.send(b"b"), os.eventfd_write(counter, 2)
    return 42
""",
    "native sleeper": """
libc, native = ctypes.CDLL(None), ctypes.c_ulong()
libc.pthread_create(ctypes.byref(native), None, libc.sleep, 3000)
libc.pthread_setname_np(native, b"sleeper")
def ask():
    names = [open(f"/proc/self/task/{it}/comm").read() for it in os.listdir("/proc/self/task")]
    return 42 * names.count("sleeper\\n")
""",
    "held lock": """
lock, go, done = threading.RLock(), threading.Event(), threading.Event()
def hold():
    with lock:
        done.set(), go.wait()
start(hold), done.wait()
def ask():
    go.set()
    with lock:
        return 42
""",
}
ANSWER = "def answer(): return os.getpid(), ask(), loaded_in\n"


@pytest.mark.parametrize("load", LOADS)
def test_what_is_loaded_after_a_thread_has_started_is_shared(load):
    with recycling(write_app(START + LOADS[load] + TABLE + ANSWER)) as server:
        master = server.stats()["masters"][0]["pid"]
        assert [*server.from_several_workers().values()] == [[42, master]] * 3, server.fork_point()
        assert server.stop() == 0 and server.shares_all()


@pytest.mark.parametrize("load", ["queue", "uvloop", "pipes with content"])
@pytest.mark.parametrize("act", ["os.getpid()", "own = open('written', 'w')"])
def test_threads_are_carried_to_a_later_fork_point(act, load):
    with recycling(write_app(f"{START}{LOADS[load]}{TABLE}{act}\nassert ask() == 42\n{ANSWER}")) as server:
        first = server.wait_for("master started")["master_pid"]
        assert [*server.from_several_workers().values()] == [[42, first]] * 3
        assert server.fork_point() and not server.warnings()


TICKER = """
def tick():
    while not time.sleep(0.005):
        with open("ticks", "a") as file:
            print(os.readlink("/proc/self"), threading.get_ident(), file=file)
def restart(*_): start(tick)
start(tick)
"""
RESTARTS = {
    "nothing": ("", []),
    "a hook": ("", ["--post-fork", "written:restart"]),
    "a handler": ("os.register_at_fork(after_in_child=restart)", []),
    "a hook, beside a carried thread": (LOADS["asyncio"], ["--post-fork", "written:restart"]),
}


@pytest.mark.parametrize("by", RESTARTS)
def test_a_thread_works_once_in_each_worker_and_not_in_the_master(by):
    source, flags = RESTARTS[by]
    with Server(write_app(f"{START}{TICKER}{source}\ndef answer(): pass"), *flags, workers=2) as server:
        workers = sorted(str(it["pid"]) for it in server.stats()["workers"])
        before = len(Path("ticks").read_text().splitlines())

        def ticks():
            return [tuple(it.split()) for it in Path("ticks").read_text().splitlines()[before:-1]]

        eventually(lambda: all(sum(pid == it for pid, _ in ticks()) > 10 for it in workers))
        assert sorted(pid for pid, _ in set(ticks())) == workers
        assert server.shares_all()


def test_a_thread_that_its_package_may_start_again_later_is_a_fork_point():
    source = "thread = start(time.sleep, 0) and start(lambda: threading.Event().wait(), name='flusher')\n"
    source += "os.register_at_fork(after_in_child=lambda: globals().update(thread=None))\ndef answer(): pass"
    with Server(write_app(START + source)) as server:
        assert "a fork handler of written may start another" in server.fork_point()["reason"]


def test_a_hook_in_the_master_that_needs_a_held_thread_gets_its_answer():
    app = write_app(START + LOADS["queue"] + TABLE + ANSWER + "def check(): assert ask() == 42")
    with recycling(app, "--pre-fork", "written:check") as server:
        assert {answer for answer, _ in server.from_several_workers().values()} == {42}
        assert server.shares_all()


ELECTION = """
state, is_known = {}, threading.Event()
def campaign():
    with socket.create_connection(("127.0.0.1", int(os.environ["PEER"]))) as peer:
        state["number"] = int(peer.recv(9))
    is_known.set(), threading.Event().wait()
start(campaign)
def answer(): return os.getpid(), is_known.wait() and state["number"]
"""


@pytest.mark.parametrize("is_awaited", [False, True])
def test_what_a_thread_is_told_from_outside_is_one_worker_s(is_awaited):
    numbers = iter(range(100))

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            self.request.sendall(b"%d" % next(numbers))

    app = write_app(START + ELECTION + TABLE + "is_known.wait()" * is_awaited)
    with serving(Handler) as peer, recycling(app, env={"PEER": str(peer.server_address[1])}) as server:
        assert len({number for (number,) in server.from_several_workers().values()}) == 3
        assert not is_awaited or "may be an elected leader" in server.fork_point()["reason"]


def test_a_thread_that_starts_after_a_talk_is_not_carried():
    source = "os.system('true')\nstart(lambda: threading.Event().wait(), name='leader')\ndef answer(): pass"
    with Server(write_app(START + source)) as server:
        assert "the thread leader" in server.fork_point()["reason"]


def carrying(*arguments):
    command = [sys.executable, Path(__file__).with_name("carrying.py"), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


def test_busy_threads_go_on_rightly_in_every_child():
    forks = int(os.environ.get("COLDFORK_TEST_FORKS", 60))
    statuses, log = carrying(forks)
    assert statuses.pop("declined", 0) < forks / 10 and statuses == {"0": forks}, log


def test_cpython_s_own_tests_pass_in_such_a_child():
    needs_regression_tests()
    outcome, log = carrying("test_queue", "test_threading_local", "test_asyncio.test_threads")
    assert outcome["ran"] > 50
    if failed := set(outcome["failed"]):
        assert failed <= set(regressions("--unfrozen", *failed)[0]["failed"]), log


@pytest.mark.real_apps
@pytest.mark.parametrize(("app", "path"), [("polars_table:app", "/1"), ("scheduler_jobs:app", "/job")])
def test_real_libraries_threads_end_no_sharing(app, path):
    with recycling(app) as server:
        answers = {server.request(path).data for _ in range(6)}
        if path == "/job":
            eventually(lambda: Path("done.txt").exists())
        assert answers <= {b"10", b"accepted"} and server.shares_all()


@pytest.mark.real_apps
def test_the_threads_of_libzmq_are_a_fork_point():
    app = write_app("""
        import os, zmq
        context = zmq.Context()
        context.socket(zmq.PAIR).close()
        def answer():
            with context.socket(zmq.PAIR) as ours, context.socket(zmq.PAIR) as theirs:
                theirs.connect(f"tcp://127.0.0.1:{ours.bind_to_random_port('tcp://127.0.0.1')}")
                theirs.send(b"42")
                return os.getpid(), int(ours.recv())
    """)
    with recycling(app) as server:
        assert [*server.from_several_workers().values()] == [[42]] * 3
        assert "libzmq" in server.fork_point()["reason"]


NOT_CARRIED = {
    "a lock that knows its id": """
import sqlite3
database, is_inside, go = sqlite3.connect(":memory:", check_same_thread=False), threading.Event(), []
def slow():
    is_inside.set()
    while not go: time.sleep(0.01)
database.create_function("slow", 0, slow)
thread = start(lambda: database.execute("select slow()").fetchall())
is_inside.wait()
def ask(): return go.append(1) or thread.join() or database.execute("select 42").fetchone()[0]
""",
    "multiprocessing": """
jobs, results = __import__("multiprocessing").SimpleQueue(), queue.Queue()
start(lambda: [results.put(it * 2) for it in iter(jobs.get, 0)])
def ask(): return jobs.put(21) or results.get()
""",
    "an elected leader's": """
claimed, go = threading.Event(), threading.Event()
def work():
    open(name := os.urandom(8).hex(), "w").close(), claimed.set(), go.wait()
    os.rename(name, "done")
thread = start(work)
claimed.wait()
def ask(): return go.set() or thread.join() or 42
""",
}


@pytest.mark.parametrize("reason", NOT_CARRIED)
def test_a_thread_whose_copies_would_go_wrong_is_a_fork_point(reason):
    with recycling(write_app(START + NOT_CARRIED[reason] + TABLE + ANSWER)) as server:
        assert all(answer == [42, pid] for pid, answer in server.from_several_workers().items())
        assert reason in server.fork_point()["reason"]
        assert server.stop() == 0 and not server.warnings() and not server.logged("Traceback")


def test_a_hook_s_thread_for_another_job_replaces_none():
    source = """
def every(job): threading.Event().wait()
def hook(worker): start(every, "heartbeat", name="heartbeat")
start(every, "refresh", name="refresh")
def answer(): return [it.name for it in threading.enumerate()]
"""
    with Server(write_app(START + source), "--post-fork", "written:hook") as server:
        assert {"heartbeat", "refresh"} <= {*server.json("/")} and server.shares_all()
