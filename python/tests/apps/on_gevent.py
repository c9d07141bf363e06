"""An app that is deployed on gevent. The path names a function, which answers with JSON or a body."""

import hashlib
import json
import multiprocessing
import os
import socket
import subprocess
import sys
import threading
import time

import gevent
import urllib3.util.ssl_
from gevent.monkey import get_original

TABLE = {number: str(number) for number in range(400_000)}
LOCK, LOCAL, GO = threading.Lock(), threading.local(), threading.Event()
SEEN = {"arrived": 0, "left": 0, "blocks": 0, "closed": 0}

# None of these leaves anything that a fork cannot carry.
LOADED_IN = subprocess.check_output(["sh", "-c", "echo $PPID"]).decode().strip()
socket.getaddrinfo("localhost", 80)
for end in os.pipe():
    os.close(end)
gevent.spawn(time.sleep, 0).join()


def seen(environ):
    return SEEN


def whoami(environ):
    with LOCK:
        time.sleep(0.01)
    urllib3.util.ssl_.create_urllib3_context()
    return [
        os.getpid(),
        LOADED_IN,
        environ["wsgi.multithread"],
        subprocess.run(["sh", "-c", "exit 3"]).returncode,
        bool(socket.getaddrinfo("localhost", 80)),
    ]


def meet(environ):
    """Answers once so many have arrived."""
    LOCAL.mine = environ["HTTP_X_MINE"]
    SEEN["arrived"] += 1
    if SEEN["arrived"] == int(environ["QUERY_STRING"]):
        GO.set()
    GO.wait()
    SEEN["left"] += 1
    return LOCAL.mine


def nap(environ):
    print("napping")
    time.sleep(float(environ["QUERY_STRING"]))
    return SEEN["arrived"]


def count(environ):
    SEEN["arrived"] += 1
    time.sleep(0.02)
    SEEN["left"] += 1
    return SEEN["arrived"] - SEEN["left"]


def block(environ):
    get_original("time", "sleep")(600)


def digest(environ):
    return hashlib.sha256(environ["wsgi.input"].read()).hexdigest()


def fail(environ):
    with gevent.Timeout(0.01):
        time.sleep(600)


def fork(environ):
    def child():
        GO.set()
        time.sleep(0.05)
        sys.exit(10 + SEEN["left"])

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    GO.set()
    return process.exitcode


def blocks(count, size, patience):
    try:
        with gevent.Timeout(patience or None):
            for number in range(count):
                SEEN["blocks"] += 1
                yield bytes([number % 256]) * size
    finally:
        time.sleep(0.05)
        SEEN["closed"] += 1
        print("the stream is closed")


def app(environ, start_response):
    name, *numbers = environ["PATH_INFO"][1:].split("/")
    write = start_response("200 OK", [])
    if name == "stream":
        return blocks(*map(int, numbers), 0)
    if name == "write":
        for it in blocks(*map(int, numbers), 0.2):
            write(it)
        return []
    return [json.dumps(globals()[name](environ)).encode()]
