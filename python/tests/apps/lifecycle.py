"""An app that tells what its interpreter has been through."""

import asyncio
import atexit
import contextvars
import gc
import json
import multiprocessing
import os
import random
import re
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from urllib.parse import unquote

import numpy.random

RECORDS = [{"name": f"record {n}", "links": [n]} for n in range(int(os.environ.get("RECORDS", 1)))]
events = []
imported = contextvars.ContextVar("imported")
imported.set("at import")
journal = open(os.environ.get("JOURNAL", os.devnull), "a")
journal.write("imported\n")
database = request = None

gc.enable()  # as some libraries do
os.register_at_fork(
    before=lambda: events.append("before fork"),
    after_in_parent=lambda: events.append("in parent"),
    after_in_child=lambda: events.append("in child"),
)
atexit.register(lambda: print("atexit", end=" and no line break"))
if "FREEZE" in os.environ:
    gc.freeze()
if "HANDLE_TERM" in os.environ:
    signal.signal(signal.SIGTERM, lambda *_: (print("handled TERM"), sys.exit()))


def pre_fork():
    events.append("pre-fork")


def post_fork(worker):
    global database
    database = sqlite3.connect(":memory:")
    events.append(f"post-fork {worker.number} {worker.generation} {worker.pid == os.getpid()}")
    print("random", random.random(), numpy.random.random())


def worker_exit(worker):
    print("worker-exit", worker.number)


def gunicorn_hook(server, worker):
    pass


def broken_hook(*_):
    raise RuntimeError("the hook broke")


def state():
    return {
        "pid": os.getpid(),
        "events": events,
        "immortal": sys.getrefcount(RECORDS[0]["name"]) > 2**30,
        "frozen": gc.get_freeze_count() > 1000,
        "threshold": gc.get_threshold()[0],
        "context": imported.get(None),
        "database": database and database.execute("select 1").fetchone(),
    }


def warm():
    events.append(["warm", os.getpid(), request["REMOTE_ADDR"]])


def garbage():
    for _ in range(100_000):
        cycle = []
        cycle.append(cycle)


def read():
    gc.collect()
    return sum(len(record["name"]) + len(record["links"]) for record in RECORDS)


def write():
    global late_file
    journal.write("inherited file\n")
    late_file = open(os.environ["JOURNAL"], "a")
    late_file.write("late file\n")
    threading.Thread(target=lambda: (time.sleep(0.3), journal.write("thread\n"))).start()


def stuck_asleep():
    time.sleep(1000)


def stuck_with_the_gil():
    print("about to stick,", "é", file=request["wsgi.errors"])
    re.match(r"(a+)+b", "a" * 100)


def stuck_yielding_nothing():
    while True:
        time.sleep(0.5)
        yield b""


def abort():
    os.abort()


def crash():
    signal.raise_signal(signal.SIGSEGV)


def child():
    return subprocess.run(["sh", "-c", "exit 7"]).returncode


def event_loop():
    return asyncio.get_event_loop().run_until_complete(asyncio.sleep(0, "ran"))


def fork():
    if pid := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    eval(unquote(request["QUERY_STRING"]))


def terminate_children():
    children = [multiprocessing.get_context("fork").Process(target=stuck_asleep) for _ in range(10)]
    for process in children:
        process.start()
        process.terminate()
        process.join()
    return [process.exitcode for process in children]


def app(environ, start_response):
    global request
    request = environ
    start_response("200 OK", [("Content-Type", "application/json")])
    answer = globals()[environ["PATH_INFO"][1:]]()
    return answer if isinstance(answer, Iterator) else [json.dumps(answer).encode()]
