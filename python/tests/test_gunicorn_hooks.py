"""gunicorn's hooks."""

import fcntl
import json
import os
import re
import signal
import socket
import urllib.request
from pathlib import Path

import pytest
from gunicorn_file import APP, hooks, reload, serve
from harness import APPS, HAS_IMMORTALS, PATIENCE, eventually, free_port, get

pytestmark = pytest.mark.usefixtures("outside_checkout")

EVERY_HOOK = """
def say(log, *words): log.info("hook %s", " ".join(map(str, words)))
def on_starting(server): say(server.log, "on_starting", server.cfg.workers)
def when_ready(server): say(server.log, "when_ready", server.LISTENERS[0].getsockname()[1], server.pid)
def on_reload(server): say(server.log, "on_reload")
def pre_fork(server, worker):
    worker.mark = f"mark{worker.age}"
    say(server.log, "pre_fork", worker.age)
def post_fork(server, worker): say(server.log, "post_fork", worker.mark, worker.pid)
def post_worker_init(worker): say(worker.log, "post_worker_init", worker.app.wsgi().__name__)
def pre_request(worker, req): say(worker.log, "pre_request", req.method, req.path, req.query)
def post_request(worker, req, environ, resp): say(worker.log, "post_request", resp.status_code, worker.nr)
def worker_int(worker): say(worker.log, "worker_int", worker.pid)
def worker_abort(worker):
    import traceback
    say(worker.log, "worker_abort", any(it.name == "application" for it in traceback.extract_stack()))
def worker_exit(server, worker): say(server.log, "worker_exit", worker.pid)
def child_exit(server, worker): say(server.log, "child_exit", worker.mark, worker.pid)
def on_exit(server): say(server.log, "on_exit", len(server.WORKERS))
"""


@pytest.mark.one_version
@pytest.mark.parametrize("flags", [[], ["--preload"], ["--no-preload"]])
def test_hooks_come_in_gunicorns_order_through_a_reload(flags):
    with serve(EVERY_HOOK, "--warm-up", "/", *flags) as server:
        first = server.json("/a%20b?c")["pid"]
        server.wait_for("hook post_request")
        reload(server)
        server.wait_for("hook child_exit")
        second = server.wait_for("worker started", generation=2)["worker_pid"]
        assert server.stop() == 0
    assert hooks(server) == [
        *["on_starting 1", f"when_ready {server.port} {server.process.pid}"],
        *["pre_fork 1", f"post_fork mark1 {first}", "post_worker_init application"],
        *["pre_request GET /a%20b c", "post_request 200 1", "on_reload"],
        *["pre_fork 2", f"post_fork mark2 {second}", "post_worker_init application"],
        *[f"worker_exit {first}", f"child_exit mark1 {first}"],
        *[f"worker_exit {second}", f"child_exit mark2 {second}", "on_exit 0"],
    ]


def test_uvicorns_worker_gets_the_same_hooks_but_for_those_of_a_request():
    with serve(EVERY_HOOK, "-k", "uvicorn.workers.UvicornWorker", app=f"{APP}:asgi") as server:
        server.request("/")
        assert server.stop() == 0
    assert [hook.split()[0] for hook in hooks(server)] == [
        *["on_starting", "when_ready", "pre_fork", "post_fork", "post_worker_init"],
        *["worker_exit", "child_exit", "on_exit"],
    ]


@pytest.mark.real_apps
def test_gunicorns_asgi_worker_gets_those_too():
    file = EVERY_HOOK + "def pre_request(worker, req): req.headers.append(('X-ID', req.query))"
    with serve(file, "-k", "asgi", app=f"{APP}:asgi") as server:
        assert server.json("/?7")["headers"]["x-id"] == "7"
        server.wait_for("hook post_request 200 1")


def test_what_worker_abort_raises_reaches_the_stuck_code():
    with serve("timeout = 1\ndef worker_abort(worker): raise TimeoutError") as server:
        pid = server.json("/")["pid"]
        assert server.request("/stuck").status == 504
        server.wait_for("worker exited", worker_pid=pid)


def test_a_stuck_worker_runs_worker_abort_where_it_is_stuck_and_int_runs_worker_int():
    with serve(EVERY_HOOK + "timeout = 1") as server, server.send(get("/stuck")):
        server.wait_for("hook worker_abort True")
        server.wait_for("hook child_exit mark1")
        pid = server.json("/")["pid"]
        server.stop(signal.SIGINT)
    assert f"worker_int {pid}" in hooks(server) and hooks(server)[-1] == "on_exit 0"


@pytest.mark.one_version
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGQUIT])
def test_worker_int_runs_in_every_worker(number):
    # Each is one more chance for the I/O thread to wake before the signal is noted.
    with serve("def worker_int(worker): worker.log.info('hook int')", workers=16) as server:
        server.stop(number)
    assert hooks(server) == 16 * ["int"]


def test_int_after_term_ends_the_background_work_of_an_asgi_app_and_runs_worker_int():
    with serve("def worker_int(worker): worker.log.info('hook int')", app="asgi_draining:app") as server:
        assert server.request("/").status == 204
        server.process.terminate()
        server.wait_for("the I/O thread has ended")
        server.stop(signal.SIGINT)
    assert server.logged("the work was cancelled") and server.logged("the shutdown has run")
    assert hooks(server) == ["int"]


@pytest.mark.one_version
@pytest.mark.real_apps
def test_child_exit_is_called_for_the_workers_of_a_killed_master():
    with serve("def child_exit(server, worker): server.log.info('gone %s', worker.pid)") as server:
        pid = server.json("/")["pid"]
        os.kill(server.wait_for("master started")["master_pid"], signal.SIGKILL)
        server.wait_for(f"gone {pid}")


@pytest.mark.real_apps
@pytest.mark.parametrize(("line", "is_before"), [("", True), ("preload_app = True", False)])
def test_what_on_starting_sets_up_is_there_after_a_reload(line, is_before):
    with serve(f"import os\ndef on_starting(server): os.environ['STARTED'] = '1'\n{line}") as server:
        reload(server)
        server.wait_for("worker exited")
        facts = server.json("/")
    assert facts["variables"]["STARTED"] == "1" and facts["started_before_import"] == is_before
    assert facts["imported_in"] != facts["pid"]


SETS_UP = """
import atexit, fcntl, json, logging, os, resource, socketserver, subprocess, threading
import helper
class Exporter(socketserver.BaseRequestHandler):
    def handle(self):
        self.request.sendall(json.dumps([os.getpid(), list(self.server.arbiter.WORKERS)]).encode())
def on_starting(server):
    server.log.info("hook on_starting")
    os.environ["STARTED"] = os.environ.get("STARTED", "") + "1"
    os.umask(0o057)
    resource.setrlimit(resource.RLIMIT_NOFILE, (777, 777))
    server.mark = json.mark = helper.VERSION
    server.log.error_log.addHandler(logging.FileHandler("own.log"))
def when_ready(server):
    fcntl.flock(os.open("lock", os.O_CREAT), fcntl.LOCK_EX | fcntl.LOCK_NB)
    socketserver.TCPServer.allow_reuse_address = True
    exporter = socketserver.TCPServer(("127.0.0.1", int(os.environ["EXPORTER"])), Exporter)
    exporter.arbiter = server
    threading.Thread(target=exporter.serve_forever, daemon=True).start()
    server.child = subprocess.Popen(["sleep", "600"])
    server.log.info("child %s", server.child.pid)
def on_reload(server): server.log.info("hook on_reload %s", server.mark)
def on_exit(server): server.log.info("hook on_exit %s", server.child.poll())
"""
SEES = """
import json, os, resource
def application(environ, start_response):
    start_response("200 OK", [])
    set_up = os.environ["STARTED"], os.umask(0o057), resource.getrlimit(resource.RLIMIT_NOFILE)[0], json.mark
    return [json.dumps({"pid": os.getpid(), "set_up": set_up, "code": %r}).encode()]
"""


def release(folder=Path(), helper=None, app=None):
    if helper:
        # Each edit changes the size, or a cached copy from the same second would do.
        (folder / "helper.py").write_text(f"VERSION = {helper!r}")
    if app:
        (folder / "sees.py").write_text(SEES % app)


@pytest.fixture
def exporter():
    """Asks the thread of SETS_UP for its pid and for the workers that it knows."""

    def ask():
        with socket.create_connection(("127.0.0.1", port), PATIENCE) as client:
            return json.loads(client.recv(999))

    port = free_port()
    ask.variables = {"EXPORTER": str(port)}
    release(helper="one", app="first")
    return ask


def replace_workers(server, generation):
    reload(server, generation)
    eventually(lambda: len(server.logged("worker exited")) == len(server.logged("worker started")) - 1)


def fail_to_reload(server, generation):
    server.process.send_signal(signal.SIGHUP)
    return server.wait_for("reload failed", generation=generation)["cause"]


def children(server):
    return [Path("/proc", it["message"].split()[1]) for it in server.logged("child ")]


def test_startup_hooks_run_once_and_all_that_they_set_up_lasts(exporter):
    with serve(SETS_UP, app="sees", env=exporter.variables) as server:
        keeper = server.wait_for("the keeper has forked")["keeper_pid"]
        assert Path(f"/proc/{keeper}/cmdline").read_text().startswith("coldfork: keeper")
        Path("sees.py").write_text("broken(")
        assert "SyntaxError" in fail_to_reload(server, 2)
        Path("conf.py").write_text("1 / 0")
        assert "ZeroDivisionError" in fail_to_reload(server, 3)
        Path("conf.py").write_text(SETS_UP.replace("hook on_reload", "hook edited"))
        release(app="second")
        replace_workers(server, 4)
        os.kill(server.wait_for("the keeper has forked", generation=4)["master_pid"], signal.SIGKILL)
        server.wait_for("worker exited", generation=4)
        facts = server.json("/")
        assert facts["code"] == "second" and facts["set_up"] == ["1", 0o057, 777, "one"]
        eventually(lambda: exporter() == [keeper, [facts["pid"]]])
        with open("lock") as lock, pytest.raises(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        os.kill(keeper, signal.SIGTERM)
        assert server.stop() == 0
    assert hooks(server) == ["on_starting", "edited one", "edited one", "on_exit None"]
    assert Path("own.log").read_text().count("hook edited") == 2
    eventually(lambda: not is_running(*children(server)))


def is_running(process):
    try:
        return "zombie" not in (process / "status").read_text()
    except OSError:
        return False


@pytest.mark.real_apps
@pytest.mark.parametrize("flags", [[], ["--preload"]])
def test_a_keeper_with_stale_code_is_replaced_unless_the_release_is_broken(exporter, flags):
    with serve(SETS_UP, *flags, app="sees", env=exporter.variables) as server:
        keeper, _ = exporter()
        release(helper="second")
        Path("sees.py").write_text("broken(")
        assert "SyntaxError" in fail_to_reload(server, 2)
        assert exporter()[0] == keeper and hooks(server) == ["on_starting"]
        release(app="second")
        replace_workers(server, 3)
        facts = server.json("/")
        assert facts["code"] == "second" and facts["set_up"] == ["1", 0o057, 777, "second"]
        assert exporter()[0] != keeper and [*map(is_running, children(server))] == [False, True]
        replace_workers(server, 4)
        assert server.stop() == 0
    assert len(server.logged("helper.py has changed, so a new keeper runs")) == 1
    assert hooks(server) == [
        *["on_starting", "on_exit None", "on_starting"],
        *["on_reload second", "on_reload second", "on_exit None"],
    ]


@pytest.mark.real_apps
def test_a_link_that_leads_to_a_new_release_replaces_the_keeper():
    for name in "old", "new":
        Path(name).mkdir()
        release(Path(name), helper=name, app=name)
    Path("current").symlink_to("old")
    file = """
import json, os
chdir = "current"
def on_starting(server):
    import helper
    os.environ["STARTED"] = json.mark = helper.VERSION
"""
    with serve(file, app="sees") as server:
        Path("current").unlink()
        Path("current").symlink_to("new")
        replace_workers(server, 2)
        facts = server.json("/")
    assert facts["code"] == facts["set_up"][0] == "new" and server.logged("the folder of chdir has changed")


@pytest.mark.real_apps
def test_a_killed_keeper_is_replaced_at_a_reload_and_ends_with_a_killed_supervisor():
    file = """
import subprocess
def when_ready(server): server.log.info("child %s", subprocess.Popen(["sleep", "600"]).pid)
"""
    with serve(file) as server:
        os.kill(server.wait_for("the keeper has forked")["keeper_pid"], signal.SIGKILL)
        server.wait_for("keeper exited")
        assert server.request("/").status == 200
        replace_workers(server, 2)
        assert [*map(is_running, children(server))] == [False, True]
        keeper = Path("/proc", str(server.wait_for("the keeper has forked", generation=2)["keeper_pid"]))
        server.process.kill()
        eventually(lambda: not any(map(is_running, [keeper, *children(server)])))


@pytest.mark.real_apps
def test_a_preloaded_import_lasts_with_the_keeper():
    Path("loaded.py").write_text("""
import json, logging.handlers, os, queue, random, tempfile
SCRATCH, SEEDED, RECORDS = tempfile.TemporaryDirectory(), random.Random(1), queue.Queue()
logging.handlers.QueueListener(RECORDS, logging.FileHandler("queued.log")).start()
def application(environ, start_response):
    RECORDS.put(logging.makeLogRecord({"msg": f"from {os.getpid()}", "levelno": 20}))
    start_response("200 OK", [])
    variables = [os.environ.get(it) for it in ("OLD", "NEW")]
    return [json.dumps([os.getpid(), SCRATCH.name, SEEDED.random(), variables]).encode()]
""")
    file = "preload_app = True\ndef when_ready(server): server.log.info('hook ready')\n"
    with serve(file + "raw_env = ['OLD=1']", app="loaded") as server:
        _, scratch, number, _ = server.json("/")
        Path("conf.py").write_text(file + "raw_env = ['NEW=1']")
        replace_workers(server, 2)
        pid, *rest = server.json("/")
        assert rest == [scratch, number, [None, "1"]] and os.path.isdir(scratch)
        eventually(lambda: f"from {pid}" in Path("queued.log").read_text())
        assert server.stop() == 0
    assert hooks(server) == ["ready"] and not os.path.exists(scratch) and not server.warnings()


@pytest.mark.one_version
@pytest.mark.real_apps
def test_hooks_get_the_real_listeners():
    file = """
import socket
def when_ready(server):
    for it in server.LISTENERS:
        it.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
def post_fork(server, worker):
    it = worker.sockets[0]
    server.log.info("hook %s %s", it.family.name, it.sock.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE))
"""
    with serve(file) as server:
        assert server.request("/").status == 200
    assert hooks(server) == ["AF_INET 1"]


def test_post_fork_comes_before_the_import_unless_the_app_is_preloaded():
    file = "import os\ndef post_fork(server, worker): os.environ['STARTED'] = '1'\n"
    with serve(file) as server:
        facts, point = server.json("/"), server.fork_point()
    assert facts["started_before_import"] and facts["imported_in"] == facts["pid"]
    assert point["file"].endswith("conf.py") and "post_worker_init" in point["help"]
    with serve(file + "preload_app = True") as server:
        facts = server.json("/")
        assert not facts["started_before_import"] and server.shares_all()


@pytest.mark.only_where(HAS_IMMORTALS)
def test_a_keeper_shares_a_preloaded_app_with_the_master():
    Path("large.py").write_text(
        f"TABLE = [{{'n': str(n)}} for n in range(300_000)]\nfrom {APP} import application"
    )
    with serve("preload_app = True\ndef when_ready(server): pass", app="large") as server:
        first = server.wait_for("master started")["master_pid"]
        assert server.stats()["masters"][0]["pid"] != first
        assert (
            int(re.search(r"Private_Dirty: +(\d+)", Path(f"/proc/{first}/smaps_rollup").read_text())[1])
            < 25_000
        )


def test_the_process_that_began_the_load_has_a_worker_s_hooks():
    Path("piped.py").write_text(f"import os; os.close(os.pipe()[0]); from {APP} import application")
    file = """
def post_worker_init(worker): worker.log.info("hook init %s %s", worker.age, worker.pid)
def child_exit(server, worker): server.log.info("hook exit %s %s", worker.age, worker.pid)
"""
    with serve(file, app="piped") as server:
        pid = server.json("/")["pid"]
        assert pid == server.wait_for("master started")["master_pid"] and server.stop() == 0
    assert hooks(server) == [f"init 1 {pid}", f"exit 1 {pid}"]


@pytest.mark.one_version
@pytest.mark.real_apps
def test_an_id_that_hooks_hand_out_is_free_again_for_a_replacement():
    file = """
import os
max_requests = 1
def nworkers_changed(server, new, old): server.ids = set(range(new))
def pre_fork(server, worker):
    worker.id = min(server.ids - {other.id for other in server.WORKERS.values() if other.alive})
def post_worker_init(worker): worker.log.info("id %s at %s", worker.id, worker.age)
"""
    with serve(file) as server:
        server.request("/")
        server.wait_for("id 0 at 2")
        server.process.send_signal(signal.SIGTTIN)
        server.wait_for("id 1 at 3")


def test_request_hooks_can_change_the_request_and_see_every_ending():
    file = """
def post_worker_init(worker):
    app = worker.wsgi
    worker.wsgi = lambda environ, start: app({**environ, "wrapped": "yes"}, start)
def pre_request(worker, req): req.headers.append(("X-ID", "7"))
def post_request(worker, req, environ, resp):
    worker.log.info("%s %s %s", req.path, resp.status_code, resp.sent)
    worker.alive = req.path != "/last"
"""
    with serve(file) as server:
        facts = server.json("/")
        assert facts["environ"]["HTTP_X_ID"] == "7" and facts["environ"]["wrapped"] == "yes"
        source = (APPS / f"{APP}.py").read_bytes()
        assert server.request("/file").data == source
        server.wait_for(f"/file 200 {len(source)}")
        assert server.request("/fail").status == 500
        server.wait_for("/fail 500 0")
        assert server.json("/last")["pid"] == facts["pid"]
        server.wait_for("worker exited", worker_pid=facts["pid"])
        assert server.json("/")["pid"] != facts["pid"]


COUNTED = """
import os
from prometheus_client import Counter, Gauge
REQUESTS = Counter("requests", "")
BUSY = Gauge("busy", "", multiprocess_mode="livesum")
def application(environ, start_response):
    REQUESTS.inc()
    BUSY.set(1)
    start_response("200 OK", [])
    return [str(os.getpid()).encode()]
"""
EXPORTER = """
import os, pathlib
from prometheus_client import CollectorRegistry, multiprocess, start_http_server
def when_ready(server):
    for file in pathlib.Path().glob("*.db"):
        file.unlink()
    registry = CollectorRegistry()
    multiprocess.MultiProcessCollector(registry)
    port = pathlib.Path("port")
    exporter, _ = start_http_server(int(port.read_text()), "127.0.0.1", registry)
    port.write_text(str(exporter.server_port))
    server.log.info("exporting from %s", os.getpid())
def child_exit(server, worker): multiprocess.mark_process_dead(worker.pid)
"""


@pytest.mark.real_apps
def test_prometheus_counts_on_through_a_killed_worker_and_a_reload(tmp_path):
    def metrics():
        with urllib.request.urlopen(f"http://127.0.0.1:{Path('port').read_text()}", timeout=PATIENCE) as page:
            values = dict(line.split() for line in page.read().decode().splitlines() if line[0] != "#")
        return float(values.get("requests_total", 0)), float(values.get("busy", 0))

    Path("counted.py").write_text(COUNTED)
    Path("port").write_text("0")
    variables = {"PROMETHEUS_MULTIPROC_DIR": str(tmp_path)}
    with serve(EXPORTER, app="counted", env=variables) as server:
        pid = server.json("/")
        assert metrics() == (1, 1)
        os.kill(pid, signal.SIGKILL)
        server.wait_for("worker exited", worker_pid=pid)
        assert metrics() == (1, 0)
        server.json("/")
        assert metrics() == (2, 1)
        reload(server)
        server.json("/")
        eventually(lambda: metrics() == (3, 1))
    assert len(server.logged("exporting from")) == 1
