"""The app runs on the thread that imported it, and shares signals with its worker."""

import json
import os
import signal

import pytest
from harness import Server, get, read_until, write_app

pytestmark = pytest.mark.usefixtures("outside_checkout")


@pytest.mark.parametrize("flag", ["--preload", "--no-preload"])
def test_an_alarm_interrupts_a_request_and_the_import_s_sqlite_answers(flag):
    with Server("main_thread:app", flag, workers=2) as server:
        assert server.request("/alarm").data == b"interrupted"
        assert server.request("/sqlite").data == b"42"


def test_openmp_works_after_the_import_has_used_it():
    with Server("openmp:app", "--timeout", 10, workers=2) as server:
        assert [server.request("/").data for _ in range(4)] == [b"2"] * 4
        assert not server.warnings()


def test_the_import_s_thread_locals_are_the_app_s():
    app = write_app("""
        import threading
        local = threading.local()
        local.value = "set"
        def answer(): return local.value, threading.current_thread() is threading.main_thread()
    """)
    with Server(app) as server:
        assert server.json("/") == ["set", True]


def test_a_handler_runs_between_requests_and_fails_none():
    app = write_app("""
        import os, signal
        signal.signal(signal.SIGALRM, lambda *_: (print("alarm"), 1 / 0))
        answer = os.getpid
    """)
    with Server(app) as server:
        pid = server.json("/")
        os.kill(pid, signal.SIGALRM)
        server.wait_for("ZeroDivisionError")
        assert server.json("/") == pid and len(server.logged("alarm", exact=True)) == 1


@pytest.mark.parametrize(("flag", "place"), [("--preload", "request"), ("--no-preload", "import")])
def test_a_term_handler_of_the_app_s_neither_stops_the_drain_nor_cuts_a_request(flag, place):
    app = write_app(f"""
        import os, signal, sys, time
        def handle():
            signal.signal(signal.SIGTERM, lambda *_: (print("handled"), sys.exit()))
        if {place == "import"}:
            handle()
        def answer():
            if {place == "request"}:
                handle()
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(0.1)
            return "whole"
    """)
    with Server(app, flag) as server:
        with server.send(get("/")) as client:
            assert json.loads(read_until(client).partition(b"\r\n\r\n")[2]) == "whole"
        server.wait_for("handled", exact=True)
        server.wait_for("worker exited", code=0)


def test_gunicorn_s_exit_hook_can_stop_a_thread_and_the_flag_s_follows_it(tmp_path):
    app = write_app("""
        import threading
        stop, answer = threading.Event(), int
        def start(worker): threading.Thread(target=lambda: stop.wait() and print("step: thread")).start()
        def finished(worker): print("step: flag")
    """)
    (tmp_path / "conf.py").write_text("def worker_exit(server, worker): __import__('written').stop.set()")
    flags = "-c", "conf.py", "--post-fork", "written:start", "--worker-exit", "written:finished"
    with Server(app, *flags) as server:
        assert server.stop() == 0
    assert [record["message"] for record in server.logged("step: ")] == ["step: thread", "step: flag"]
