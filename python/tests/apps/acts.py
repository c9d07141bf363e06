"""What an import may do. differential.py copies these functions into the apps that it builds.

Each act stands alone, and imports what it needs. Its body runs during the load, in one of its `way`s. It ends
by returning `answer`, which every request calls with a word of its own. The body may become a module's, so it
has no other `return` of its own, and no `nonlocal`.

What is compared is each answer, and the lines of each file in `out/`, in any order. An answer's `id` is
compared only for which other answers have the same one.
"""

from typing import Literal


def table(name, way: Literal["dict", "objects", "set"]):
    import types

    if way == "dict":
        rows = {f"row {n}": [n, str(n)] for n in range(500)}
    elif way == "objects":
        rows = {n: types.SimpleNamespace(number=n, text=str(n)) for n in range(500)}
    else:
        rows = dict.fromkeys(sorted(frozenset(n * n for n in range(500))))

    def answer(word):
        rows[word] = word
        return {"taken": repr(rows.pop(next(iter(rows)))), "last": repr(list(rows)[-5:])}

    return answer


def thread_local(name, way: Literal["local", "lock"]):
    import threading

    local = threading.local()
    local.words = [name]
    lock = threading.RLock()
    if way == "lock":
        lock.acquire()

    def answer(word):
        if got := lock.acquire(blocking=False):
            lock.release()
        local.words.append(word)
        return {"words": local.words, "got": got}

    return answer


def queue_thread(name, way: Literal["idle", "used"]):
    import queue
    import threading

    jobs, results = queue.Queue(), queue.Queue()

    def serve():
        while True:
            if job := jobs.get():
                with open(f"out/{name}", "a") as done:
                    print(job, file=done)
            results.put(job)

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    if way == "used":
        jobs.put("")
        results.get()

    def answer(word):
        jobs.put(word)
        return {"done": thread.is_alive() and results.get(timeout=20)}

    return answer


def joined_thread(name, way: Literal["at once", "at the first request"]):
    import threading

    squares = []
    thread = threading.Thread(target=lambda: squares.extend(n * n for n in range(20_000)))
    thread.start()
    if way == "at once":
        thread.join()

    def answer(word):
        thread.join(20)
        return {"sum": sum(squares)}

    return answer


def thread_pool(name, way: Literal["unused", "used", "shut down"]):
    from concurrent.futures import ThreadPoolExecutor

    pool = ThreadPoolExecutor(2)
    words = [] if way == "unused" else list(pool.map(str, range(3)))
    if way == "shut down":
        pool.shutdown()
        pool = ThreadPoolExecutor(2)

    def answer(word):
        pool.submit(words.append, word).result(20)
        return {"words": words}

    return answer


def event_loop(name, way: Literal["unused", "used", "running"]):
    import asyncio
    import threading

    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)

    def run(work):
        # In a thread, since this one may be running a loop of the server's.
        runner = threading.Thread(target=loop.run_until_complete, args=[work], daemon=True)
        runner.start()
        runner.join(20)

    async def keep(word):
        words.append(await asyncio.sleep(0.001, word))

    words = []
    if way == "used":
        run(keep(name))
    elif way == "running":
        thread.start()

    def answer(word):
        if way != "running":
            run(keep(word))
        elif thread.is_alive():
            asyncio.run_coroutine_threadsafe(keep(word), loop).result(20)
        return {"words": words}

    return answer


def uuid_id(name, way: Literal["uuid4", "uuid1"]):
    from uuid import uuid1, uuid4

    host = (uuid4() if way == "uuid4" else uuid1(node=1)).hex

    def answer(word):
        return {"id": host}

    return answer


def pid_id(name, way: Literal["os.getpid", "getpid", "current_process"]):
    import os
    from os import getpid

    if way == "current_process":
        from multiprocessing import current_process

        pid = current_process().pid
    else:
        pid = os.getpid() if way == "os.getpid" else getpid()

    def answer(word):
        return {"id": pid, "is mine": pid == os.getpid()}

    return answer


def clock_seed(name, way: Literal["time_ns", "time", "seed", "global"]):
    import random
    import time

    codes = random if way == "global" else random.Random(time.time() if way == "time" else time.time_ns())
    if way in ("seed", "global"):
        codes.seed(time.time_ns())

    def answer(word):
        return {"id": codes.getrandbits(64)}

    return answer


def typed_seed(name, way: Literal["small", "long", "text", "seed", "global"]):
    import random

    seed = {"long": 0x9E3779B97F4A7C15F39CC0605CEDC8341082276B, "text": "shuffle"}.get(way, 42)
    codes = random if way == "global" else random.Random() if way == "seed" else random.Random(seed)
    if way in ("seed", "global"):
        codes.seed(seed)
    codes.random()

    def answer(word):
        # Another act may seed the global one afterwards.
        return {"id" if way == "global" else "code": codes.getrandbits(64)}

    return answer


def system_seed(name, way: Literal["new", "seed", "global", "global seed"]):
    import random

    codes = random if "global" in way else random.Random(7 if way == "seed" else None)
    if "seed" in way:
        codes.seed()

    def answer(word):
        return {"id": codes.getrandbits(64)}

    return answer


def connection(name, way: Literal["silent", "used", "numbered"]):
    import os
    import socket

    link = socket.create_connection(("127.0.0.1", int(os.environ["PEER_PORT"])), 20)

    def say(line):
        link.sendall(line.encode() + b"\n")
        return link.recv(100).decode().split()

    number = None if way == "silent" else say("number" if way == "numbered" else "hello")[0]

    def answer(word):
        link_id, echo = say(word)
        return {"id": link_id, "echo": echo, "is the first": number in (None, link_id)}

    return answer


def closed_connection(name, way: Literal["with", "dropped"]):
    import os
    import socket

    link = socket.create_connection(("127.0.0.1", int(os.environ["PEER_PORT"])), 20)
    link.sendall(b"settings\n")
    if way == "with":
        with link:
            reply = link.recv(100)
    else:
        reply = link.recv(100)
        del link

    def answer(word):
        return {"settings": reply.decode().split()[1]}

    return answer


def http_connection(name, way: Literal["unused", "idle"]):
    import http.client
    import os

    client = http.client.HTTPConnection("127.0.0.1", int(os.environ["PEER_PORT"]), timeout=20)

    def get(word):
        client.request("GET", f"/{word}")
        return client.getresponse().read().decode().split()

    if way == "idle":
        get("hello")

    def answer(word):
        link_id, echo = get(word)
        return {"id": link_id, "echo": echo}

    return answer


def listener(name, way: Literal["listening", "closed"]):
    import os
    import socket

    server = socket.create_server(("127.0.0.1", 0))
    server.settimeout(20)
    if way == "closed":
        server.close()

    def answer(word):
        if way == "closed":
            return {"descriptor": server.fileno()}
        with socket.create_connection(server.getsockname(), 20) as client, server.accept()[0] as accepted:
            client.sendall(word.encode())
            return {"id": os.fstat(server.fileno()).st_ino, "echo": accepted.recv(100).decode()}

    return answer


def read_file(name, way: Literal["raw", "buffered", "text"]):
    file = open("numbers", "r" if way == "text" else "rb", buffering=0 if way == "raw" else 16)
    file.seek(60)
    file.read(6)

    def answer(word):
        text = file.read(9000 if way == "text" else 30)
        file.seek(file.tell() + 12)
        return {"read": repr(text[-12:])}

    return answer


def append_log(name, way: Literal["lines", "buffered", "logging"]):
    if way == "logging":
        import logging

        log = logging.getLogger(name)
        log.addHandler(logging.FileHandler(f"out/{name}"))
        log.propagate = False
    else:
        log = open(f"out/{name}", "a", buffering=1 if way == "lines" else -1)
    if way == "buffered":
        import atexit

        atexit.register(log.close)

    def answer(word):
        log.warning(word) if way == "logging" else log.write(word + "\n")
        return {}

    return answer


def flocked_file(name, way: Literal["w", "a", "r", "descriptor"]):
    import fcntl
    import os

    path = "invoices" + name.rpartition("_")[2]
    open(path, "a").close()
    guard = os.open(path, os.O_RDWR) if way == "descriptor" else open(path, way)
    held = []

    def answer(word):
        """Take the lock if it is free, and keep it until this worker's next request."""
        try:
            fcntl.flock(guard, fcntl.LOCK_UN if held else fcntl.LOCK_EX | fcntl.LOCK_NB)
            held[:] = [] if held else [word]
        except BlockingIOError:
            pass
        return {"held": held}

    return answer


def election(name, way: Literal["flock", "lockf"]):
    import fcntl

    ballot = open(name, "a")
    try:
        getattr(fcntl, way)(ballot, fcntl.LOCK_EX | fcntl.LOCK_NB)
        leads = True
    except OSError:
        leads = False

    def answer(word):
        return {"leads": leads and not ballot.closed}

    return answer


def database(name, way: Literal["wal", "closed", "memory"]):
    import glob
    import os
    import sqlite3

    db = sqlite3.connect(":memory:" if way == "memory" else "orders.db", timeout=20, isolation_level=None)
    db.execute("pragma synchronous = off")
    if way == "memory":
        db.execute("create table orders (act, word)")
    db.execute("select * from orders").fetchall()
    if way == "closed":
        db.close()

    def is_locked():
        """By this process. If it is not, any other program takes the log for abandoned, and deletes it."""
        for link in glob.glob("/proc/self/fd/*"):
            if os.path.realpath(link).endswith("orders.db"):
                with open(link.replace("/fd/", "/fdinfo/")) as info:
                    if "lock:" in info.read():
                        return True
        return False

    def answer(word):
        if way == "closed":
            return {}
        db.execute("insert into orders values (?, ?)", [name, word])
        orders = db.execute("select word from orders where act = ?", [name]).fetchall()
        return {"orders": orders, "is locked": way == "wal" and is_locked()}

    return answer


def mapping(name, way: Literal["anonymous", "private", "read only"]):
    import mmap

    if way == "read only":
        with open("numbers", "rb") as file:
            memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    else:
        memory = mmap.mmap(-1, 4096, mmap.MAP_PRIVATE if way == "private" else mmap.MAP_SHARED)

    def answer(word):
        if way != "read only":
            memory[100] += 1
        return {"count": memory[100], "read": repr(memory.read(6))}

    return answer


def gzip_stream(name, way: Literal["by pid", "first free name"]):
    import atexit
    import gzip
    import os

    for number in [os.getpid()] if way == "by pid" else range(100):
        try:
            stream = gzip.open(f"out/{name}.{number}.gz", "xt")
            break
        except FileExistsError:
            pass
    atexit.register(stream.close)

    def answer(word):
        print(word, file=stream)
        return {}

    return answer


def scratch_folder(name, way: Literal["rmtree", "lambda", "TemporaryDirectory"]):
    import atexit
    import os
    import shutil
    import tempfile

    keeper = tempfile.TemporaryDirectory() if way == "TemporaryDirectory" else None
    folder = keeper.name if keeper else tempfile.mkdtemp()
    if way == "rmtree":
        atexit.register(shutil.rmtree, folder)
    elif way == "lambda":
        atexit.register(lambda: shutil.rmtree(folder))
    open(f"{folder}/page", "x").close()

    def answer(word):
        open(f"{keeper.name if keeper else folder}/{word}", "x").close()
        return {"files": sorted(os.listdir(folder))}

    return answer


def scratch_file(name, way: Literal["mkstemp", "NamedTemporaryFile", "TemporaryFile"]):
    import atexit
    import os
    import tempfile

    if way == "mkstemp":
        descriptor, path = tempfile.mkstemp()
        file = os.fdopen(descriptor, "w+")
        atexit.register(os.unlink, path)
    else:
        file = getattr(tempfile, way)("w+")
    file.write("header")

    def answer(word):
        file.write(f" {word}")
        file.seek(0)
        return {"text": file.read(), "names": os.fstat(file.fileno()).st_nlink}

    return answer


def exit_handler(name, way: Literal["method", "lambda", "finalize"]):
    import atexit
    import weakref

    class Events(list):
        def cleanup(self):
            with open(f"out/{name}", "a") as file:
                file.writelines(self)

    events = Events()
    if way == "finalize":
        weakref.finalize(Events, events.cleanup)
    else:
        atexit.register(events.cleanup if way == "method" else lambda: events.cleanup())

    def answer(word):
        events.append(word + "\n")
        return {}

    return answer


def helper_program(name, way: Literal["idle", "used", "finished"]):
    import subprocess

    counter = ["sh", "-c", "n=0; while read word; do n=$((n + 1)); echo $n $word; done"]
    helper = subprocess.Popen(counter, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1)

    def say(word):
        print(word, file=helper.stdin)
        return helper.stdout.readline()

    first = helper.communicate("hello\n")[0] if way == "finished" else way == "used" and say("hello")

    def answer(word):
        return {"first": first, "status": helper.poll(), "reply": way != "finished" and say(word)}

    return answer


def pipe(name, way: Literal["pipe", "socketpair"]):
    import os
    import socket

    reader, writer = os.pipe() if way == "pipe" else (end.detach() for end in socket.socketpair())
    os.set_blocking(reader, False)
    os.write(writer, b"first")

    def answer(word):
        earlier = os.read(reader, 100)
        os.write(writer, word.encode())
        return {"earlier": earlier.decode()}

    return answer


def ticking_thread(name, way: Literal["sleep", "event", "timer"]):
    import threading
    import time

    lock, ticked, count = threading.Lock(), threading.Condition(), [0]

    def tick():
        with lock:
            count[0] += 1
            time.sleep(0.002)
            count[0] += 1
        with ticked:
            ticked.notify_all()

    def repeat():
        while True:
            if way == "timer":
                timer = threading.Timer(0.01, tick)
                timer.start()
                timer.join()
            else:
                time.sleep(0.01) if way == "sleep" else threading.Event().wait(0.01)
                tick()

    threading.Thread(target=repeat, name=name, daemon=True).start()

    def answer(word):
        with ticked:
            has_ticked = ticked.wait(20)
        with lock:
            copies = [it.name for it in threading.enumerate()].count(name)
            return {"ticked": has_ticked, "odd": count[0] % 2, "copies": copies}

    return answer


def polling_thread(name, way: Literal["select", "poll", "epoll"]):
    import os
    import queue
    import selectors
    import threading

    kinds = {"select": selectors.SelectSelector, "poll": selectors.PollSelector}
    selector, heard = kinds.get(way, selectors.EpollSelector)(), queue.SimpleQueue()
    reader, writer = os.pipe()
    selector.register(reader, selectors.EVENT_READ)

    def listen():
        while selector.select():
            heard.put(os.read(reader, 100).decode())

    threading.Thread(target=listen, daemon=True).start()
    os.write(writer, b"first")
    words = [heard.get()]

    def answer(word):
        os.write(writer, word.encode())
        words.append(heard.get(timeout=20))
        return {"words": words}

    return answer


def native_thread(name, way: Literal["pause", "sleep"]):
    import ctypes

    libc, thread = ctypes.CDLL(None), ctypes.c_ulong()
    libc.pthread_create(ctypes.byref(thread), None, getattr(libc, way), 3000)

    def answer(word):
        return {"joined": libc.pthread_tryjoin_np(thread, None) == 0}

    return answer


def restarted_thread(name, way: Literal["at once", "at its next use"]):
    import os
    import queue
    import threading

    state = {}

    def start():
        jobs = state["jobs"] = queue.Queue()
        threading.Thread(
            target=lambda: [it.set() for it in iter(jobs.get, None)], name=name, daemon=True
        ).start()

    start()
    os.register_at_fork(after_in_child=start if way == "at once" else state.clear)

    def answer(word):
        state or start()
        state["jobs"].put(done := threading.Event())
        return {"done": done.wait(20), "copies": [it.name for it in threading.enumerate()].count(name)}

    return answer


def asking_thread(name, way: Literal["awaited", "not awaited"]):
    import os
    import socket
    import threading

    state, is_known = {}, threading.Event()

    def ask():
        with socket.create_connection(("127.0.0.1", int(os.environ["PEER_PORT"])), 20) as link:
            link.sendall(b"hello\n")
            state["number"] = link.recv(100).split()[0].decode()
        is_known.set()
        threading.Event().wait()

    threading.Thread(target=ask, daemon=True).start()
    if way == "awaited":
        is_known.wait(20)

    def answer(word):
        return {"id": is_known.wait(20) and state["number"]}

    return answer
