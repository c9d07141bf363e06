"""Loading, freezing, forking, reloading and leaving."""

import contextlib
import json
import mmap
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from harness import APPS, COLDFORK, ENVIRONMENT, HAS_IMMORTALS, Server, coldfork, eventually, get, read_until

pytestmark = pytest.mark.usefixtures("outside_checkout")

HOOKS = [f"--{hook}=lifecycle:{hook.replace('-', '_')}" for hook in ("pre-fork", "post-fork", "worker-exit")]
SAYS = """
def says(text):
    def app(environ, start_response):
        start_response("200 OK", [])
        return [text.encode()]
    return app
"""


@pytest.mark.parametrize("mode", ["disabled", "enabled", "frozen", "immortal"])
def test_each_mode_drives_the_collector(mode):
    with Server("lifecycle:app", "--mode", mode) as server:
        state = server.json("/state")
        assert state["immortal"] == (mode == "immortal" and HAS_IMMORTALS)
        assert state["frozen"] == (mode in ("frozen", "immortal"))
        assert bool(server.logged("falling back to --mode frozen")) == (
            mode == "immortal" and not HAS_IMMORTALS
        )

        server.json("/garbage")
        worker = server.stats()["workers"][0]
        if mode == "disabled":
            assert worker["collections"] == state["threshold"] == 0
        else:
            assert worker["collections"] > 10
            assert worker["pause_total_seconds"] > worker["pause_max_seconds"] > 0
        server.json("/read")
        assert server.stats()["workers"][0]["full_collections"] == worker["full_collections"] + 1


@pytest.mark.only_where(HAS_IMMORTALS)
def test_an_immortal_heap_stays_shared():
    def copied_by_reading(mode):
        with Server("lifecycle:app", "--mode", mode, "-e", "RECORDS=100000") as server:
            before = server.stats()["workers"][0]["heap_copied_bytes"]
            server.json("/read")
            return server.stats()["workers"][0]["heap_copied_bytes"] - before

    assert copied_by_reading("frozen") > 15 << 20
    assert copied_by_reading("immortal") < 1 << 20


def can_collapse():
    setting = Path("/sys/kernel/mm/transparent_hugepage/enabled")
    kernel = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    return (
        kernel >= (6, 1)
        and mmap.PAGESIZE == 4096
        and setting.exists()
        and "[never]" not in setting.read_text()
    )


@pytest.mark.only_where(HAS_IMMORTALS)
@pytest.mark.skipif(not can_collapse(), reason="there are no huge pages to move to")
def test_an_immortal_heap_lies_in_huge_pages():
    with Server("lifecycle:app", "-e", "RECORDS=400000") as server:
        memory = Path(f"/proc/{server.stats()['masters'][0]['pid']}/smaps_rollup").read_text()
    assert int(re.search(r"AnonHugePages: +(\d+) kB", memory)[1]) << 10 > 15 << 20


def test_hooks_and_fork_handlers_run_in_order():
    with Server("lifecycle:app", *HOOKS, "--preload", "--warm-up", "/warm") as server:
        state, master = server.json("/state"), server.stats()["masters"][0]["pid"]
        assert state["events"] == [
            *[["warm", master, "127.0.0.1"]] * 10,
            *["pre-fork", "before fork", "in child", "post-fork 0 1 True"],
        ]
        assert (state["database"], state["context"]) == ([1], "at import")
        assert server.json("/child") == 7
        assert server.stop() == 0
    server.wait_for("worker-exit 0")


def test_only_a_lone_thread_stands_in_for_the_main_one():
    with Server("lifecycle:app") as server:
        assert (server.json("/state")["context"], server.json("/event_loop")) == ("at import", "ran")
    with Server("lifecycle:app", "--threads", 2) as server:
        assert server.json("/state")["context"] is None


def test_workers_get_their_own_random_numbers():
    with Server("lifecycle:app", *HOOKS, workers=3) as server:
        eventually(lambda: len(server.logged("random ")) == 3)
    assert len({word for record in server.logged("random ") for word in record["message"].split()[1:]}) == 6


@pytest.mark.parametrize("exit", ["quick", "teardown"])
def test_a_worker_finishes_and_flushes_before_it_leaves(tmp_path, exit):
    env = {"JOURNAL": f"{tmp_path}/journal", "FREEZE": "1"}
    with Server("lifecycle:app", "--exit", exit, workers=2, env=env) as server:
        server.json("/write")
        assert server.stop() == 0
    lines = (tmp_path / "journal").read_text().splitlines()
    assert sorted(lines) == ["imported", "inherited file", "late file", "thread"]
    output = json.dumps(server.log)
    assert output.count("atexit and no line break") == 2 and "signal" not in output.partition("atexit")[2]


@pytest.mark.parametrize("stuck", ["stuck_asleep", "stuck_with_the_gil", "stuck_yielding_nothing"])
def test_a_stuck_worker_shows_its_stack_and_is_replaced(stuck):
    with Server("lifecycle:app", "--timeout", 3) as server:
        pid = server.json("/state")["pid"]
        with server.send(get(f"/{stuck}")):
            server.wait_for(f"in {stuck}")
        server.wait_for("", worker_pid=pid, signal="SIGABRT")
        assert server.json("/state")["pid"] != pid


def test_workers_that_stick_together_show_whole_stacks():
    with Server("lifecycle:app", "--timeout", 3, workers=4) as server, contextlib.ExitStack() as clients:
        for _ in range(16):
            clients.enter_context(server.send(get("/stuck_asleep")))
        eventually(lambda: len(server.logged("worker exited", signal="SIGABRT")) > 1)
    printed = "".join(record["message"] + "\n" for record in server.log if "level" not in record)
    stack = r'worker \d+ was aborted here\n(.*hread 0x\w+ .*:\n(  File "[^"]+", line \d+ in \S+\n)+\n?)+'
    whole = [match[0] for match in re.finditer(stack, printed) if "in stuck_asleep" in match[0]]
    assert len(whole) == printed.count("stuck_asleep") > 1


@pytest.mark.parametrize(("page", "cause"), [("abort", "SIGABRT"), ("crash", "SIGSEGV")])
def test_a_worker_that_crashes_shows_its_stack(page, cause):
    with Server("lifecycle:app") as server, server.send(get(f"/{page}")):
        server.wait_for(f"in {page}")
        server.wait_for("worker exited", signal=cause)


def test_a_log_file_gets_the_stuck_stack_and_the_error_stream(tmp_path):
    log = tmp_path / "log"
    log.touch()
    flags = "--pythonpath", APPS, "-w", "1", "-b", "127.0.0.1:0", "--timeout", "3", "--log-file", log
    command = [COLDFORK, "serve", "lifecycle:app", *flags]
    with subprocess.Popen(command, env={**ENVIRONMENT, "PYTHONFAULTHANDLER": "1"}) as server:
        try:
            port = eventually(lambda: re.search(r"127.0.0.1:(\d+)\n.* ready ", log.read_text(), re.S))[1]
            with socket.create_connection(("127.0.0.1", int(port))) as client:
                client.sendall(get("/stuck_with_the_gil"))
                eventually(lambda: "worker exited" in log.read_text())
        finally:
            server.send_signal(signal.SIGINT)
    assert re.search(r"ERROR .* about to stick, é .*in stuck_with_the_gil.*SIGABRT", log.read_text(), re.S)


def test_a_child_that_comes_back_out_of_the_app_ends():
    with Server("lifecycle:app") as server:
        ways = "sys.exit(3)", "sys.exit()", "sys.exit('why')", "1/0", "None"
        assert [server.json(f"/fork?{way}") for way in ways] == [3, 0, 1, 1, 0]
        server.wait_for("ZeroDivisionError")
        assert server.logged("why", exact=True) and not server.logged("atexit")


def test_a_signal_to_the_app_s_own_child_leaves_the_worker_alone():
    with Server("lifecycle:app") as server:
        pid = server.json("/state")["pid"]
        assert server.json("/terminate_children") == [-signal.SIGTERM] * 10
        assert server.json("/state")["pid"] == pid


def test_the_app_s_signal_handler_runs_once_the_worker_has_drained():
    with Server("lifecycle:app", "-e", "HANDLE_TERM=1", *HOOKS) as server:
        assert server.stop() == 0
    messages = [record["message"] for record in server.log]
    assert messages.index("handled TERM") < messages.index("worker-exit 0")
    assert server.logged("atexit") and not server.logged("failed")


@pytest.mark.one_version
def test_a_busy_worker_leaves_new_clients_to_the_others(tmp_path):
    with Server("pep3333:app", workers=2) as server, server.send(get(f"/wait?gate={tmp_path}/gate")) as slow:
        server.wait_for("waiting for")
        server.stats()
        clients = [server.connect() for _ in range(8)]
        for client in clients:
            client.request("GET", "/")
        assert len({json.load(client.getresponse())["pid"] for client in clients}) == 1
        (tmp_path / "gate").touch()
        assert read_until(slow).endswith(b"done")


@pytest.mark.one_version
def test_a_reload_takes_new_code_and_a_broken_one_changes_nothing(tmp_path):
    def release(name, code):
        (tmp_path / name).mkdir()
        (tmp_path / name / "site_code.py").write_text(SAYS + code)
        (tmp_path / "next").symlink_to(name)
        (tmp_path / "next").replace(tmp_path / "current")

    release("1", "application = says('one')")
    with Server("site_code", "--chdir", "current", program=[sys.executable, "-m", "coldfork"]) as server:
        release("2", "1 / 0")
        server.process.send_signal(signal.SIGHUP)
        eventually(lambda: "ZeroDivisionError" in json.dumps(server.log))
        assert server.request("/").data == b"one"
        release("3", "application = says('three')")
        server.process.send_signal(signal.SIGHUP)
        server.wait_for("ready", generation=3)
        eventually(lambda: server.request("/").data == b"three")


@pytest.mark.one_version
def test_recycling_loses_no_request():
    with Server("lifecycle:app", "--max-requests", 5) as server:
        pids = set()
        eventually(lambda: pids.add(server.json("/state")["pid"]) or len(pids) > 3)


@pytest.mark.one_version
def test_a_factory_takes_literal_arguments(tmp_path):
    (tmp_path / "factory.py").write_text(SAYS)
    with Server("factory:says(text='a:b')") as server:
        assert server.request("/").data == b"a:b"


@pytest.mark.one_version
def test_a_warm_up_request_that_fails_is_logged():
    flags = "--warm-up", "/fail?error=value", "--warm-up", "/closing?name=endless"
    with Server("pep3333:app", *flags) as server:
        assert server.request("/").status == 200
        assert server.stop() == 0
    assert [record["status"] for record in server.logged("warm-up request failed")] == [500]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["raises:app"], 'raises.py", line 1'),
        (["misspelt:app"], "SyntaxError"),
        (["needs:app"], "ModuleNotFoundError: No module named 'not_installed'"),
        (["exits:app"], "SystemExit: 0"),
        (["nowhere.wsgi:app"], "no module named 'nowhere'"),
        (["raises.py"], "name the module instead: raises"),
        (["hello"], "did you mean 'app'?"),
        (["hello:__doc__"], "cannot be called"),
        (["factory:says"], "write 'factory:says()'"),
        (["asgi:app", "--interface", "wsgi"], "leave out --interface"),
        (["green:app"], "needs real threads"),
        (["hello:app", "--worker-exit", "lifecycle:gunicorn_hook"], "takes (server, worker)"),
        (["hello:app(print(1))"], "only literals"),
        (["hello:app", "--chdir", "nowhere"], "cannot enter nowhere"),
        (["hello:app", "--post-fork", "lifecycle:postfork"], "did you mean 'post_fork'?"),
        (["hello:app", "--post-fork", "lifecycle:broken_hook"], "RuntimeError: the hook broke"),
        (["hello:app", "--pre-fork", "lifecycle:broken_hook"], "RuntimeError: the hook broke"),
    ],
)
def test_a_failed_load_says_why_once(tmp_path, arguments, message):
    (tmp_path / "raises.py").write_text("1 / 0")
    (tmp_path / "misspelt.py").write_text("def")
    (tmp_path / "needs.py").write_text("import not_installed")
    (tmp_path / "exits.py").write_text("raise SystemExit(0)")
    (tmp_path / "factory.py").write_text(SAYS)
    (tmp_path / "asgi.py").write_text("async def app(scope, receive, send): pass")
    (tmp_path / "green.py").write_text("import gevent.monkey as m; m.patch_all(); from hello import app")
    done = coldfork("serve", *arguments, "--pythonpath", APPS, "-w", 3, "-b", "127.0.0.1:0")
    assert (done.returncode, done.stderr.count(message)) == (1, 1), done.stderr
    assert "importlib" not in done.stderr
