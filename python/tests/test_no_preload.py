"""`--no-preload`: each worker imports the app."""

import os
import signal

import pytest
from harness import Server, Traffic, coldfork, eventually, write_app

pytestmark = [pytest.mark.one_version, pytest.mark.usefixtures("outside_checkout")]

VERSION = """
    import os, threading
    imported_by = os.getpid()
    thread = threading.Thread(target=threading.Event().wait, daemon=True)
    thread.start()
    def answer(): return {}, imported_by == os.getpid(), thread.is_alive()
"""


def test_each_worker_has_what_its_own_import_made():
    with Server(write_app(VERSION.format(1)), "--no-preload", workers=2) as server:
        assert server.json("/") == [1, True, True]
        assert not server.warnings() and not server.logged("froze the heap")


def test_hooks_and_warm_up_follow_the_import_in_the_worker():
    flags = "--no-preload", "--post-fork", "lifecycle:post_fork", "--warm-up", "/warm"
    with Server("lifecycle:app", *flags) as server:
        state = server.json("/state")
        assert state["events"] == [*[["warm", state["pid"], "127.0.0.1"]] * 10, "post-fork 0 1 True"]


def test_a_reload_fails_no_request_and_a_broken_one_changes_nothing():
    with Server(write_app(VERSION.format(1)), "--no-preload", workers=2) as server:
        with Traffic(lambda: server.json("/")[0]) as traffic:
            write_app("1 / 0")
            server.process.send_signal(signal.SIGHUP)
            assert "ZeroDivisionError" in server.wait_for("reload failed")["cause"]
            write_app(VERSION.format(22))
            server.process.send_signal(signal.SIGHUP)
            eventually(lambda: 22 in traffic.answers)
        assert set(traffic.answers) == {1, 22}


def test_a_spent_worker_serves_on_while_its_replacement_cannot_import():
    with Server(write_app("from os import getpid as answer"), "--no-preload", "--max-requests", 2) as server:
        write_app("1 / 0")
        pids = {server.json("/") for _ in range(3)}
        server.wait_for("a worker failed")
        assert pids == {server.json("/")}
        os.kill(*pids, 0)


def test_a_failed_import_ends_the_start_and_says_why_once():
    done = coldfork("serve", write_app("1 / 0"), "--no-preload", "-w", 3, "-b", "127.0.0.1:0")
    assert (done.returncode, done.stderr.count("ZeroDivisionError")) == (1, 1), done.stderr
