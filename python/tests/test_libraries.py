"""Each row of the table of libraries, on the real library: the load is shared whole, and stays right."""

import gzip
import http.server
import json
import os
import socketserver
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness import Server, eventually, recycling, reserved_port, serving, write_app

pytestmark = pytest.mark.usefixtures("outside_checkout")


def test_executors_start_afresh_in_each_worker():
    app = write_app("""
        import asyncio, logging.handlers, multiprocessing.pool, os, queue, sys
        from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
        class Subclass(ThreadPoolExecutor): pass
        fork = multiprocessing.get_context("fork")
        processes = [ProcessPoolExecutor(1, fork), ProcessPoolExecutor(1, fork)]
        pool, thread_pool, threads = fork.Pool(1), multiprocessing.pool.ThreadPool(1), Subclass(1)
        processes[0].submit(int).result()
        loaded = threads.submit(str, "loaded").result()
        loop = asyncio.new_event_loop()
        records = queue.Queue()
        logging.handlers.QueueListener(records, logging.StreamHandler(sys.stdout)).start()
        def answer():
            pids = [executor.submit(os.getppid).result() for executor in processes]
            pids += [pool.apply(os.getppid), thread_pool.apply(os.getpid), threads.submit(os.getpid).result()]
            pids.append(loop.run_until_complete(loop.run_in_executor(None, os.getpid)))
            # Only now. A pool that forked while this was being written would inherit the lock of stdout.
            records.put(logging.makeLogRecord({"msg": f"logged by {os.getpid()}", "levelno": 40}))
            return os.getpid(), pids, loaded
    """)
    with recycling(app) as server:
        for pid, answer in server.from_several_workers().items():
            assert answer == [[pid] * 6, "loaded"]
            server.wait_for(f"logged by {pid}")
        assert server.stop() == 0
    assert server.shares_all() and not server.logged("Traceback")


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
        assert server.shares_all()


def test_no_two_workers_share_a_connection_of_a_pool_s_subclass(database_url):
    env = {"DATABASE_URL": database_url.replace(":", "+psycopg:", 1)}
    with Server("pool_subclass:app", workers=4, env=env) as server, ThreadPoolExecutor(8) as clients:
        responses = list(clients.map(server.request, ["/"] * 200))
        assert {response.status for response in responses} == {200} and server.shares_all()
    pairs = {tuple(response.data.split()) for response in responses}
    assert len({backend for _, backend in pairs}) == len(pairs) > 1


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
            ports = [port for answer in server.from_several_workers().values() for port in answer]
            assert len(set(ports)) == 6 and server.shares_all()


@pytest.mark.real_apps
def test_sentry_and_loguru_work_in_workers():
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
            sentry_sdk.start_session(), sentry_sdk.end_session()
            sentry_sdk.capture_message("loaded"), sentry_sdk.flush(60), logger.info("loaded")
        """)
        with Server(app, workers=2) as server:
            at_load = len(peer.logged("event"))
            server.wait_for(f"logged by {server.json('/')}", exact=True)
            eventually(lambda: len(peer.logged("event")) > at_load)
            assert server.shares_all()


@pytest.mark.real_apps
def test_threads_that_restart_themselves_or_that_nothing_needs_are_shared():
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
        assert server.json("/") == [4, 3] and server.shares_all()


def test_a_log_s_file_and_socket_are_shared(echo):
    app = write_app(f"""
        import logging.handlers, os
        logging.basicConfig(filename="log", filemode="w", format="%(message)s", level="INFO")
        logging.root.addHandler(logging.handlers.SocketHandler(*{echo.server_address}))
        logging.info("loaded")
        def answer():
            logging.info(os.getpid())
            return [os.getpid()]
    """)
    with recycling(app) as server:
        pids = [str(server.json("/")[0]) for _ in range(10)]
        assert server.shares_all() and Path("log").read_text().split() == ["loaded", *pids]


def test_openmp_starts_a_new_pool():
    with Server("openmp:app", workers=2) as server:
        assert server.request("/").data == b"2" and server.shares_all()


def test_pooled_database_connections_open_again_in_each_worker(database_url):
    app = write_app(f"""
        import django.conf, os, peewee, psycopg2.pool, psycopg_pool, sqlalchemy, urllib.parse
        url, query = {database_url!r}, "select pg_backend_pid()"
        parts = urllib.parse.urlsplit(url)
        settings = dict(NAME=parts.path[1:], USER=parts.username, HOST=parts.hostname, PORT=parts.port)
        settings["ENGINE"] = "django.db.backends.postgresql"
        django.conf.settings.configure(DATABASES=dict(default=settings))
        from django.db import connection as of_django
        engine = sqlalchemy.create_engine(url.replace(":", "+psycopg:", 1))
        new = psycopg_pool.ConnectionPool(url, min_size=1, open=True)
        old = psycopg2.pool.ThreadedConnectionPool(1, 2, url)
        of_peewee = peewee.PostgresqlDatabase(url)
        def ask(connection):
            with connection.cursor() as cursor:
                cursor.execute(query)
                return cursor.fetchone()[0]
        def backends():
            with engine.connect() as first, new.connection() as second:
                found = [first.scalar(sqlalchemy.text(query)), ask(second), ask(of_django)]
            found += ask(connection := old.getconn()), of_peewee.execute_sql(query).fetchone()[0]
            old.putconn(connection)
            return found
        backends()
        def answer(): return os.getpid(), *backends()
    """)
    with recycling(app) as server:
        backends = [backend for answer in server.from_several_workers().values() for backend in answer]
        assert len(set(backends)) == len(backends) == 15 and server.shares_all()


def test_rows_that_a_session_has_loaded_stay_loaded(database_url):
    app = write_app(f"""
        from sqlalchemy import create_engine, orm, select
        class Base(orm.DeclarativeBase): pass
        class Country(Base):
            __tablename__ = "country"
            name: orm.Mapped[str] = orm.mapped_column(primary_key=True)
        engine = create_engine({database_url!r}.replace(":", "+psycopg:", 1))
        Base.metadata.create_all(engine)
        with orm.Session(engine) as setup, setup.begin():
            setup.merge(Country(name="Peru"))
        session = orm.scoped_session(orm.sessionmaker(engine))
        COUNTRIES = session.scalars(select(Country)).all()
        def answer():
            session.remove()
            return [it.name for it in COUNTRIES]
    """)
    with recycling(app) as server:
        assert [server.json("/") for _ in range(8)] == [["Peru"]] * 8


@pytest.mark.one_version
@pytest.mark.parametrize("path", ["file::memory:?cache=shared&uri=true", "prices.db"])
def test_an_sqlite_pool_keeps_its_data_and_a_column_may_draw_a_uuid(path):
    app = write_app(f"""
        import sqlalchemy as sa, uuid
        engine = sa.create_engine("sqlite:///{path}")
        columns = sa.Column("id", sa.Uuid, default=uuid.uuid4), sa.Column("cents", sa.Integer)
        prices = sa.Table("prices", sa.MetaData(), *columns)
        with engine.begin() as setup:
            prices.create(setup)
            setup.execute(prices.insert().values(cents=250))
        def answer():
            with engine.connect() as connection:
                return connection.scalar(sa.select(prices.c.cents))
    """)
    with recycling(app) as server:
        assert [server.json("/") for _ in range(8)] == [250] * 8 and server.shares_all()


@pytest.mark.one_version
def test_an_adapter_that_fails_is_logged_and_is_a_fork_point():
    app = write_app("""
        import os, sqlalchemy
        class Stubborn(sqlalchemy.QueuePool):
            def dispose(self): raise RuntimeError("not now")
        engine = sqlalchemy.create_engine("sqlite:///data", poolclass=Stubborn)
        engine.connect().close()
        loaded_in = os.readlink("/proc/self")
        def answer(): return os.getpid(), loaded_in
    """)
    with recycling(app) as server:
        assert all([str(pid)] == rest for pid, rest in server.from_several_workers().items())
        assert "not now" in server.wait_for("cannot ready sqlalchemy")["message"]
        assert server.fork_point()


@pytest.mark.real_apps
def test_redis_and_memcached_clients_connect_again_in_each_worker(redis_socket):
    class Memcached(socketserver.StreamRequestHandler):
        def handle(self):
            for _ in self.rfile:
                self.wfile.write(b"VERSION %d\r\n" % self.client_address[1])

    with serving(Memcached) as memcached:
        app = write_app(f"""
            import os, pymemcache, redis
            clients = redis.Redis(unix_socket_path="redis"), pymemcache.Client({memcached.server_address})
            def ids(): return clients[0].client_id(), int(clients[1].version())
            ids()
            def answer(): return os.getpid(), *ids()
        """)
        with recycling(app) as server:
            ids = [it for answer in server.from_several_workers().values() for it in answer]
            assert len(set(ids)) == 6 and server.shares_all()


@pytest.mark.real_apps
def test_libraries_that_notice_a_fork_or_need_not_are_shared():
    with reserved_port() as port:
        app = write_app(f"""
            import bson, fsspec, grpc, os, polars, psutil, pyarrow, pymongo, threading
            mongo = pymongo.MongoClient("127.0.0.1", {port}, serverSelectionTimeoutMS=1)
            bson.ObjectId(), fsspec.filesystem("memory")
            def answer():
                try:
                    mongo.admin.command("ping")
                except pymongo.errors.ServerSelectionTimeoutError:
                    assert any(thread.name.startswith("pymongo") for thread in threading.enumerate())
                assert psutil.Process().pid == os.getpid() and pyarrow.array([1]).sum().as_py() == 1
                assert polars.DataFrame(dict(n=[1, 2]))["n"].sum() == 3
                return os.getpid(), bson.ObjectId().binary[4:9].hex()
        """)
        with recycling(app) as server:
            assert len({it for (it,) in server.from_several_workers().values()}) == 3
            assert server.shares_all() and not server.logged("before fork")


@pytest.mark.real_apps
def test_pids_and_uuids_that_name_no_worker_are_shared():
    with Server(write_app("answer = dict", "peer"), "--keep-alive", 60) as peer:
        app = write_app(f"""
            import botocore.session, filelock, joblib, os, structlog
            keys = dict(aws_access_key_id="a", aws_secret_access_key="b", region_name="here")
            url, steps = "http://127.0.0.1:{peer.port}", structlog.processors
            ssm = botocore.session.Session().create_client("ssm", endpoint_url=url, **keys)
            stamp = steps.CallsiteParameterAdder([steps.CallsiteParameter.PROCESS])
            def work():
                status = ssm.get_parameter(Name="key")["ResponseMetadata"]["HTTPStatusCode"]
                [zero] = joblib.Parallel()([joblib.delayed(int)()])
                return stamp(None, "info", dict())["process"], status, zero
            work()
            def answer():
                with filelock.FileLock("lock"):
                    return os.getpid(), *work()
        """)
        with recycling(app, env={"NO_PROXY": "*", "no_proxy": "*"}) as server:
            assert all(rest == [pid, 200, 0] for pid, rest in server.from_several_workers().items())
            assert server.shares_all()


def test_a_later_worker_writes_to_the_log_that_has_the_name_and_rolls_it_over_at_its_time():
    app = write_app("""
        import logging.handlers, os
        handler = logging.handlers.TimedRotatingFileHandler("log", "H")
        logging.root.addHandler(handler)
        handler.rolloverAt -= 7200
        def answer():
            logging.error("served")
            return [os.getpid()]
    """)
    with Server(app, "--max-requests", 1) as server:
        os.rename("log", "rotated")
        server.from_several_workers(2)
        assert server.shares_all()
    assert "served" in Path("log").read_text() and not list(Path().glob("log.*"))


def test_anyio_s_idle_threads_hold_up_no_refork_and_no_stop():
    Path("threaded.py").write_text(
        "import anyio.to_thread, asyncio, time\n"
        "async def app(scope, receive, send):\n"
        "    assert scope['type'] == 'http'\n"
        "    await asyncio.gather(*(anyio.to_thread.run_sync(time.sleep, 0.05) for _ in range(8)))\n"
        "    await send({'type': 'http.response.start', 'status': 200})\n"
        "    await send({'type': 'http.response.body'})\n"
    )
    with Server("threaded:app", "--refork-after", 2, "--graceful-timeout", 8) as server:
        eventually(lambda: server.request("/") and (server.logged("reforked") or server.warnings()))
        assert server.request("/").status == 200 and server.stop() == 0 and server.shares_all()


@pytest.mark.real_apps
def test_a_uuid_from_fastuuid_is_each_worker_s_own():
    app = write_app("""
        import fastuuid, os
        own = str(fastuuid.uuid4())
        def answer(): return os.getpid(), own
    """)
    with recycling(app) as server:
        assert len({it for (it,) in server.from_several_workers().values()}) == 3


@pytest.mark.real_apps
def test_posthog_sends_each_event_once_from_a_shared_load():
    events = []

    class Collector(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            body = gzip.decompress(body) if self.headers["Content-Encoding"] == "gzip" else body
            events.extend(it["event"] for it in json.loads(body)["batch"])
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b"{}")

    app = write_app("""
        import os, posthog
        client = posthog.Posthog("key", host=os.environ["PEER"], flush_interval=0.1)
        def answer(): client.capture(distinct_id="ada", event=request["PATH_INFO"])
    """)
    paths = [f"/{n}" for n in range(5)]
    with serving(Collector) as peer:
        with recycling(app, env={"PEER": f"http://127.0.0.1:{peer.server_address[1]}"}) as server:
            for path in paths:
                server.json(path)
            assert server.stop() == 0 and server.shares_all()
    assert sorted(events) == paths
