"""A refork or a warm-up copies a live worker: no shutdown, no job twice, and the imports' settings."""

import collections
import signal
from pathlib import Path

import pytest
from harness import Server, eventually, write_app
from test_refork import LOOPS, refork, refusal, write_asgi

pytestmark = pytest.mark.usefixtures("outside_checkout")


def times_done():
    return collections.Counter(Path("done").read_text().split())


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("flags", [["--refork-after", 3], ["--warm-up", "/"]])
def test_no_worker_inherits_a_shutdown(flags, loop):
    app = write_asgi("""
        import signal
        is_draining, ticks, starts, signals = False, 0, [], []
        async def tick():
            global ticks
            while await asyncio.sleep(0.01, True):
                ticks += 1
        async def startup():
            global ticker, loop
            ticker, loop = asyncio.create_task(tick()), asyncio.get_running_loop()
            loop.add_signal_handler(signal.SIGWINCH, signals.append, 1)
            starts.append(int(os.readlink("/proc/self")))
        async def shutdown():
            global is_draining
            is_draining = True
        async def answer():
            before = ticks, len(signals)
            os.kill(os.getpid(), signal.SIGWINCH)
            while ticks == before[0] or len(signals) == before[1]:
                await asyncio.to_thread(int)
            return os.getpid(), starts, is_draining, loop is asyncio.get_running_loop()
    """)
    with Server(app, *flags, "--loop", loop, workers=2) as server:
        master = refork(server) if "--refork-after" in flags else server.stats()["masters"][0]["pid"]
        assert [*server.from_several_workers(2).values()] == [[[master], False, True]] * 2
        assert server.stop() == 0 and server.shares_all()


@pytest.mark.parametrize("loop", LOOPS)
def test_a_loop_still_hears_of_its_children(loop):
    app = write_asgi("""
        async def answer():
            child = await asyncio.create_subprocess_exec("sh", "-c", "exit 7")
            return await asyncio.wait_for(child.wait(), 30)
    """)
    with Server(app, "--refork-after", "3,3", "--loop", loop) as server:
        refork(server, 2)
        assert server.json("/") == 7


def test_a_child_s_end_interrupts_no_thread_of_a_worker():
    app = write_app("""
        import re, signal
        def answer():
            caught = re.search(r"SigCgt:\\s*(\\w+)", open("/proc/self/status").read())[1]
            return int(caught, 16) >> signal.SIGCHLD - 1 & 1
    """)
    with Server(app, "--refork-after", 3) as server:
        assert server.json("/") == 0
        refork(server)
        assert server.json("/") == 0


@pytest.mark.one_version
@pytest.mark.parametrize("identity", ["os.getpid()", "uuid.uuid4().hex"])
def test_an_identity_from_the_startup_is_one_worker_s(identity):
    app = write_asgi(f"""
        import uuid
        async def startup():
            global name
            name = {identity}
        async def answer(): return os.getpid(), name
    """)
    with Server(app, "--warm-up", "/", workers=2) as server:
        assert len({name for (name,) in server.from_several_workers(2).values()}) == 2
    with Server(app, "--refork-after", 3) as server:
        assert "written.py:" in refusal(server)


SLOW_JOB = """
import asyncio, concurrent.futures, functools, logging.handlers, os, queue, threading, time
def finish(job):
    with open("done", "a") as file:
        print(job, file=file)
def do(job):
    time.sleep(0.1)
    finish(job)
def start(work): threading.Thread(target=work, daemon=True).start()
"""
WAYS_TO_PUT_OFF = {
    "queue": "jobs = queue.Queue(); start(lambda: [do(it) for it in iter(jobs.get, 0)]); give = jobs.put",
    "simple queue": "q = queue.SimpleQueue(); start(lambda: [*map(do, iter(q.get, 0))]); give = q.put",
    "executor": "give = functools.partial(concurrent.futures.ThreadPoolExecutor(1).submit, do)",
    "polled queue": """
jobs = queue.SimpleQueue()
def poll():
    while True:
        try:
            job = jobs.get(timeout=0.05)
        except queue.Empty:
            continue
        time.sleep(0.2), finish(job)
start(poll)
give = jobs.put
""",
    "timer": "give = lambda job: threading.Timer(0.5, finish, [job]).start()",
    "log": """
log = logging.Logger("audit")
log.addHandler(logging.handlers.MemoryHandler(1000, target=logging.FileHandler("done")))
give = log.warning
""",
    "batch": """
jobs = queue.Queue()
def gather(batch=[]):
    while True:
        try:
            batch.append(jobs.get(timeout=0.5))
        except queue.Empty:
            while batch:
                finish(batch.pop()), jobs.task_done()
start(gather)
give = jobs.put
""",
}


def check_each_job_is_done_once(app, *flags):
    with Server(app, "--refork-after", 5, *flags, workers=2) as server:
        connection = server.connect()
        for job in range(5):
            connection.request("GET", f"/{job}")
            assert connection.getresponse().read()
        connection.close()
        refork(server)
        server.process.send_signal(signal.SIGTTIN)
        server.from_several_workers(3)
        assert server.stop() == 0
    assert times_done() == dict.fromkeys("01234", 1)


def test_a_worker_that_a_refork_replaces_does_its_jobs_first():
    app = write_app(
        SLOW_JOB
        + """
jobs = queue.SimpleQueue()
def work():
    for job in iter(jobs.get, None):
        while not os.path.exists("go"):
            time.sleep(0.01)
        do(job)
start(work)
def answer():
    request["QUERY_STRING"] == str([os.getpid()]) and jobs.put("job")
    return [os.getpid()]
"""
    )
    with Server(app, "--refork-after", 200, workers=2) as server:
        clients = {}

        def ask(client, path="/"):
            client.request("GET", path)
            return client.getresponse().read().decode()

        def connect_to_both():
            name = ask(client := server.connect())
            clients[name] = client
            return len(clients) == 2

        eventually(connect_to_both)
        (name, replaced), (_, chosen) = clients.items()
        eventually(lambda: ask(replaced, f"/?{name}") == name)
        for _ in range(200):
            ask(chosen)
        replaced.close(), chosen.close()
        server.wait_for("reforked")
        Path("go").touch()
        eventually(lambda: Path("done").exists() and times_done() == {"job": 1})


@pytest.mark.parametrize("way", WAYS_TO_PUT_OFF)
def test_a_job_that_a_request_has_put_off_is_done_once(way):
    source = """
def answer():
    (job := request["PATH_INFO"][1:]) and give(job)
    return [os.getpid()]
"""
    check_each_job_is_done_once(write_app(SLOW_JOB + WAYS_TO_PUT_OFF[way] + source))


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize(
    "give",
    [
        "jobs.put_nowait(job)",
        "tasks.append(asyncio.create_task(later(job)))",
        "tasks.append(asyncio.create_task(unless_cancelled(job)))",
        "asyncio.get_running_loop().call_later(0.5, finish, job)",
    ],
)
def test_a_job_that_waits_on_the_loop_is_done_once(give, loop):
    Path("looping.py").write_text(f"""{SLOW_JOB}
jobs, tasks = asyncio.Queue(), []
async def later(job): finish(await asyncio.sleep(0.2, job))
async def unless_cancelled(job):
    try:
        await asyncio.wait_for(asyncio.Event().wait(), 0.5)
    except TimeoutError:
        finish(job)
async def consume():
    while True:
        await later(await jobs.get())
async def app(scope, receive, send):
    assert scope["type"] == "http"
    tasks or tasks.append(asyncio.create_task(consume()))
    (job := scope["path"][1:]) and {give}
    await send({{"type": "http.response.start", "status": 200}})
    await send({{"type": "http.response.body", "body": b"[%d]" % os.getpid()}})
""")
    check_each_job_is_done_once("looping:app", "--loop", loop, "--lifespan", "off")


@pytest.mark.one_version
def test_a_worker_that_is_not_promoted_finishes_its_tasks():
    app = write_asgi("""
        async def job():
            while not os.path.exists("go"):
                await asyncio.sleep(0.01)
            open("done", "w").close()
        async def answer():
            global task
            task = os.path.exists("asked") or asyncio.create_task(job())
            open("asked", "w").close()
    """)
    with Server(app, "--refork-after", 1) as server:
        server.json("/")
        server.wait_for("a worker was not promoted")
        Path("go").touch()
        eventually(Path("done").exists)


@pytest.mark.one_version
def test_a_job_that_will_not_be_done_soon_is_named_in_a_refusal():
    app = write_app("import queue\njobs = queue.Queue()\ndef answer(): jobs.put('mail')")
    with Server(app, "--refork-after", 3, "--graceful-timeout", 2) as server:
        assert "the jobs of a Queue, in written.jobs" in refusal(server)


@pytest.mark.one_version
def test_a_thread_that_its_client_starts_again_under_a_new_pid_is_a_refusal():
    app = write_app("""
        import os, threading
        pid = None
        def send(): threading.Event().wait()
        def answer():
            global pid
            if pid != os.getpid():
                pid = os.getpid()
                threading.Thread(target=send, daemon=True).start()
    """)
    with Server(app, "--refork-after", 3) as server:
        assert "its owner keeps the process id" in refusal(server)


def test_ordinary_apps_need_no_hook():
    app = write_app("""
        import concurrent.futures, os, sys, threading
        pool, lazy = concurrent.futures.ThreadPoolExecutor(), []
        def answer():
            global error
            try:
                raise LookupError
            except LookupError as caught:
                error = caught, sys._getframe(1)
            if not lazy:
                lazy.append(threading.Thread(target=threading.Event().wait, daemon=True))
                lazy[0].start()
            return pool.submit(os.getpid).result(), lazy[0].is_alive(), os.getppid()
    """)
    with Server(app, "--refork-after", "3,3", workers=2) as server:
        master = refork(server, 2)
        assert [*server.from_several_workers(2).values()] == [[True, master]] * 2


@pytest.mark.parametrize("by", ["flag", "file", "handler"])
def test_a_thread_that_each_worker_starts_is_not_doubled(by):
    app = write_app(f"""
        import os, threading, time
        def tick():
            while not time.sleep(0.01): pass
        def start(*_): threading.Thread(target=tick, name="ticker", daemon=True).start()
        {by == "handler"} and os.register_at_fork(after_in_child=start)
        def answer():
            return os.getpid(), [it.name for it in threading.enumerate()].count("ticker")
    """)
    Path("hooks.py").write_text("def post_worker_init(worker): __import__('written').start()")
    flags = {"flag": ["--post-fork", "written:start"], "file": ["-c", "hooks.py"], "handler": []}[by]
    with Server(app, "--refork-after", "3,3", *flags) as server:
        refork(server, 2)
        assert server.json("/")[1] == 1


def test_settings_are_as_the_imports_left_them():
    Path("views.py").write_text(
        "import decimal, numpy\nnumpy.set_printoptions(precision=2)\n"
        "decimal.getcontext().rounding = 'ROUND_UP'\n"
    )
    app = write_app("""
        import decimal, numpy, os
        def answer():
            import views
            if request["PATH_INFO"] == "/report":
                decimal.getcontext().prec = 3
                numpy.set_printoptions(precision=5)
                os.chdir("/")
            return str(numpy.array([1 / 3])), str(decimal.Decimal(1) / 3), os.getcwd()
    """)
    with Server(app, "--refork-after", 2) as server:
        right = ["[0.33]", "0." + "3" * 27 + "4", str(Path.cwd())]
        assert server.json("/") == right
        assert server.json("/report") == ["[0.33333]", "0.334", "/"]
        server.wait_for("reforked")
        eventually(lambda: len(server.stats()["workers"]) == 1)
        assert server.json("/") == right


@pytest.mark.real_apps
def test_a_job_that_a_request_has_scheduled_is_done_once():
    source = """
import datetime
from apscheduler.schedulers.background import BackgroundScheduler
scheduler = BackgroundScheduler(timezone="UTC")
scheduler.start()
def answer():
    soon = datetime.datetime.now(datetime.UTC) + datetime.timedelta(seconds=0.5)
    if job := request["PATH_INFO"][1:]:
        scheduler.add_job(do, "date", [job], run_date=soon, misfire_grace_time=None)
    return [os.getpid()]
"""
    check_each_job_is_done_once(write_app(SLOW_JOB + source))


# Each makes a pool, and defines `ask`, which returns what tells one connection from another.
POOLS = {
    "asyncpg": """
    pool = await __import__("asyncpg").create_pool(os.environ["DATABASE"], min_size=1, max_size=1)
    async def ask(): return await pool.fetchval("select pg_backend_pid()")
""",
    "sqlalchemy": """
    from sqlalchemy.ext.asyncio import create_async_engine
    engine = create_async_engine(os.environ["DATABASE"].replace(":", "+asyncpg:", 1))
    async def ask():
        async with engine.connect() as it:
            return (await it.exec_driver_sql("select pg_backend_pid()")).scalar()
""",
    "redis": """
    ask = __import__("redis.asyncio").asyncio.Redis(unix_socket_path=os.environ["REDIS"]).client_id
""",
    "httpx": """
    client = __import__("httpx").AsyncClient()
    async def ask(): return (await client.get(os.environ["PEER"])).text
""",
    "aiohttp": """
    session = __import__("aiohttp").ClientSession()
    async def ask(): return await (await session.get(os.environ["PEER"])).text()
""",
}


@pytest.mark.real_apps
@pytest.mark.parametrize("library", POOLS)
def test_a_startup_s_pool_opens_new_connections_in_each_worker(library, database_url, redis_socket):
    source = f"async def startup():\n    global ask{POOLS[library]}    await ask()\n"
    app = write_asgi(source + "async def answer(): return os.getpid(), await ask()\n")
    with Server(
        write_app("def answer(): return request['REMOTE_PORT']", "peer"), "--keep-alive", 600
    ) as peer:
        env = {"DATABASE": database_url, "REDIS": str(redis_socket), "PEER": f"http://127.0.0.1:{peer.port}"}
        # The startup imports the library, which a busy machine may not do within the usual timeout.
        with Server(app, "--refork-after", 3, "--timeout", 0, workers=2, env=env) as server:
            refork(server)
            assert len({name for (name,) in server.from_several_workers(2).values()}) == 2
