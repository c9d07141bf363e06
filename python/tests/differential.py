"""Builds an app from a seed, and compares what it does under coldfork with what it does under gunicorn.

An app is a few of the acts in apps/acts.py, in random order and at random depths of import. Both servers are
taken through the same script. Each request goes to a chosen worker, as the other is suspended meanwhile, so
nothing that is compared depends on timing.

    python differential.py 0..1000 --cache FOLDER
    python differential.py 0..1000 --cache FOLDER --reforks
    python differential.py 17 --keep FOLDER -- --no-preload
"""

import argparse
import ast
import contextlib
import gzip
import hashlib
import http.client
import itertools
import json
import os
import random
import re
import select
import shutil
import signal
import socket
import socketserver
import sqlite3
import subprocess
import sys
import tempfile
import textwrap
import threading
import zlib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import APPS, COLDFORK, ENVIRONMENT, PATIENCE, eventually, suspend

SERVERS = {
    "gunicorn": [COLDFORK.with_name("gunicorn"), "--no-control-socket", "--asgi-loop", "asyncio"],
    "coldfork": [COLDFORK, "serve"],
    "reforked": [COLDFORK, "serve", "--config", "reforks.toml"],
}
# A letter is a request to that worker. When `a` is recycled, `c` takes its place.
SCRIPT = "a b a b a a recycle c b c reload d e d e".split()
MAX_REQUESTS = SCRIPT.count("a") + 1
# The workers that are alive together.
PAIRS = "ab", "bc", "de"
LEFT = "scratch files left"
REFORK = "refork"
LOADS = len({*"".join(PAIRS)})

ACTS = {
    node.name: node
    for node in ast.parse((APPS / "acts.py").read_text()).body
    if type(node) is ast.FunctionDef
}
MAIN = """\
import json
import os

from registry import answers

{load}

def respond(word):
    acts = {{}}
    for name, answer in answers.items() if word else []:
        try:
            acts[name] = answer(word)
        except Exception as error:
            acts[name] = {{"error": repr(error)}}
    return json.dumps({{"pid": os.getpid(), "acts": {{**acts, "code": {{"edition": EDITION}}}}}}).encode()

def wsgi(environ, start_response):
    start_response("200 OK", [])
    return [respond(environ["PATH_INFO"][1:])]

async def asgi(scope, receive, send):
    if scope["type"] == "lifespan":
        await receive()
{lifespan}
        await send({{"type": "lifespan.startup.complete"}})
        await receive()
        await send({{"type": "lifespan.shutdown.complete"}})
    else:
        await send({{"type": "http.response.start", "status": 200, "headers": []}})
        await send({{"type": "http.response.body", "body": respond(scope["path"][1:])}})

EDITION = 1
"""


class App:
    """The source `files` of a seed's app, its `interface`, and the way of each of its `acts`."""

    def __init__(self, seed):
        self._random = random.Random(seed)
        self._numbers = itertools.count()
        self.files = {"registry.py": "answers = {}\n"}
        self.interface = "asgi" if seed % 3 == 2 else "wsgi"
        self.acts = {}
        load = self._block(self._random.randint(1, 6), package="", depth=0)
        has_lifespan = self.interface == "asgi" and self._random.random() < 0.3
        lifespan = self._block(1, package="", depth=2) if has_lifespan else ""
        self.files["main.py"] = MAIN.format(load=load, lifespan=textwrap.indent(lifespan, " " * 8))

    def _block(self, acts, package, depth):
        """Statements that perform so many acts."""
        source = ""
        while acts:
            if depth < 4 and self._random.random() < 0.6:
                some = self._random.randint(1, acts)
                source += self._nest(some, package, depth + 1)
                acts -= some
            else:
                source += self._act(package)
                acts -= 1
        return source

    def _nest(self, acts, package, depth):
        kind = self._random.choice(["module", "package", "class", "function", "comprehension"])
        name = f"{kind}_{next(self._numbers)}"
        if kind == "module":
            return self._import(package + name, self._block(acts, package, depth))
        if kind == "package":
            return self._import(package + name, self._block(acts, f"{package}{name}.", depth), "/__init__.py")
        body = textwrap.indent(self._block(acts, package, depth), "    ")
        if kind == "class":
            return f"class {name}:\n{body}"
        call = f"{name}()" if kind == "function" else f"[step() for step in [{name}]]"
        return f"def {name}():\n{body}{call}\n"

    def _import(self, module, source, suffix=".py"):
        self.files[module.replace(".", "/") + suffix] = "from registry import answers\n" + source
        return f"import {module}\n"

    def _act(self, package):
        act = ACTS[self._random.choice(list(ACTS))]
        ways = ast.literal_eval(act.args.args[1].annotation.slice)
        way = self._random.choice(ways)
        name = f"{act.name}_{next(self._numbers)}"
        self.acts[name] = way
        body = "".join(ast.unparse(statement) + "\n" for statement in act.body[:-1])
        body += "answers[name] = answer\n"
        if self._random.random() < 0.5:
            return self._import(package + name, f"name, way = {name!r}, {way!r}\n{body}")
        return f"def {name}(name, way):\n{textwrap.indent(body, '    ')}{name}({name!r}, {way!r})\n"

    def write(self, folder):
        for path, source in self.files.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_text(source)
        (folder / "out").mkdir()
        (folder / "tmp").mkdir()
        (folder / "numbers").write_text("".join(f"{n:5}\n" for n in range(7000)))
        with contextlib.closing(sqlite3.connect(folder / "orders.db")) as db:
            db.executescript(
                "pragma synchronous = off; pragma journal_mode = wal; create table orders (act, word)"
            )


class Peer(socketserver.ThreadingTCPServer):
    """Answers each line, or HTTP request, with the connection's number and the word that it was sent."""

    daemon_threads = True
    request_queue_size = 64

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            number = next(self.server.numbers)
            with contextlib.suppress(ConnectionError):
                for line in self.rfile:
                    if line == b"number\n":
                        self.server.taken.append(number)
                    if line.startswith(b"GET /"):
                        http.client.parse_headers(self.rfile)
                        body = b"%d %s" % (number, line.split()[1][1:])
                        self.wfile.write(
                            b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)
                        )
                    else:
                        self.wfile.write(b"%d %s" % (number, line))

    def __init__(self):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.numbers, self.taken = itertools.count(), []
        threading.Thread(target=self.serve_forever, args=[0.1], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


def observe(app, folder, server, flags=()):
    """Take the app through the script. Returns what its clients, its peer and the disk have seen."""
    app.write(folder)
    if server == "gunicorn" and app.interface == "asgi":
        flags = "-k", "asgi", *flags
    # The old generation holds the lock while the new one loads, so coldfork then replaces one worker.
    (folder / "reforks.toml").write_text('refork-after = "1"')
    elects_again = server != "gunicorn" and not flags and any(it.startswith("election") for it in app.acts)
    with Peer() as peer:
        environment = {**ENVIRONMENT, "PEER_PORT": str(peer.server_address[1]), "TMPDIR": str(folder / "tmp")}
        # To compile the server at each start would take longer than the rest.
        del environment["PYTHONDONTWRITEBYTECODE"]
        with socket.create_server(("127.0.0.1", 0)) as listener, (folder / "log").open("w") as log:
            port = listener.getsockname()[1]
            command = [
                *SERVERS[server],
                f"main:{app.interface}",
                "-b",
                f"fd://{listener.fileno()}",
                "-w",
                "2",
            ]
            process = subprocess.Popen(
                [*command, "--max-requests", str(MAX_REQUESTS), *flags],
                cwd=folder,
                env=environment,
                pass_fds=[listener.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        try:
            outcome = await_refork(port, folder) if server == "reforked" else None
            answers = follow_script(process, port, folder, elects_again)
            process.terminate()
            status = process.wait(PATIENCE)
        except (
            OSError,
            AssertionError,
            ValueError,
            http.client.HTTPException,
            subprocess.TimeoutExpired,
        ) as error:
            return {"failure": repr(error)}
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
    return {
        **seen_by_clients(answers),
        **seen_on_disk(folder),
        "numbers taken": len(peer.taken) * LOADS / (LOADS + elects_again),
        "exit status": status,
        **({REFORK: outcome} if outcome else {}),
    }


def await_refork(port, folder):
    """The requests for it touch no act, since what one left in a global would be in every new worker."""

    def logged(text):
        return len(re.findall(text, (folder / "log").read_text()))

    eventually(lambda: logged(" ready "))
    (folder / "reforks.toml").write_text("")
    while not logged("does nothing|no more reforks| reforked "):
        tried = logged("not promoted")
        ask(port, "", [])
        eventually(lambda tried=tried: logged("not promoted| reforked |does nothing") > tried)
    eventually(lambda: logged("worker started") - logged("worker exited|worker promoted") == 2)
    return "done" if logged(" reforked ") else "refused" if logged("not promoted") else "ruled out"


def follow_script(process, port, folder, elects_again):
    """Each request's worker, and the answers of its acts."""
    alive, answers = {}, []
    for number, step in enumerate(SCRIPT):
        if step == "recycle":
            # One more than it takes, since the first request counted for `b` if that relayed it.
            ask(port, "", [alive["b"]])
            with contextlib.suppress(ConnectionError):
                ask(port, "", [alive["b"]])
            wait_for_exit(alive.pop("a"))
        elif step == "reload":
            with (folder / "main.py").open("a") as source:
                source.write("EDITION = 2\n")
            process.send_signal(signal.SIGHUP)
            while alive:
                wait_for_exit(alive.popitem()[1])
            if elects_again:
                eventually(lambda: re.search("worker exited .*generation=2", (folder / "log").read_text()))
        else:
            others = [pid for worker, pid in alive.items() if worker != step]
            answer = ask(port, f"{step}{number}", others)
            assert alive.setdefault(step, answer["pid"]) == answer["pid"], f"worker {step} was replaced"
            answers.append((step, answer["acts"]))
    return answers


def ask(port, word, but_not):
    with contextlib.ExitStack() as afterwards:
        for pid in but_not:
            afterwards.callback(os.kill, pid, signal.SIGCONT)
            suspend(pid)
        client = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)
        afterwards.callback(client.close)
        client.request("GET", f"/{word}", headers={"Connection": "close"})
        return json.load(client.getresponse())


def wait_for_exit(pid):
    with contextlib.suppress(ProcessLookupError), open(os.pidfd_open(pid)) as process:
        assert select.select([process], [], [], PATIENCE)[0], "a worker did not leave"


def seen_by_clients(answers):
    seen, ids, leaders = {}, {}, {}
    for worker, acts in answers:
        for name, answer in acts.items():
            if "id" in answer:
                known = ids.setdefault(name, {})
                answer["id"] = known.setdefault(answer["id"], len(known))
            if "leads" in answer:
                leaders.setdefault(name, {})[worker] = answer.pop("leads")
            seen.setdefault(name, []).append(answer)
    for name, leads in leaders.items():
        # Who wins is a race, and so is whether a leader has left when its successor loads.
        counts = [sum(leads[worker] for worker in pair) for pair in PAIRS]
        seen[name] = {"first leaders": counts[0], "most leaders": max(counts)}
    return seen


def seen_on_disk(folder):
    seen = {}
    for path in (folder / "out").iterdir():
        try:
            data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        except (OSError, EOFError, zlib.error):
            data = b"corrupt"
        if data:
            seen.setdefault(f"files of {path.name.partition('.')[0]}", []).append(
                sorted(data.decode().split())
            )
    with contextlib.closing(sqlite3.connect(folder / "orders.db")) as db:
        orders = sorted(map(" ".join, db.execute("select * from orders")))
    return {
        **{name: sorted(files) for name, files in seen.items()},
        "orders": orders,
        LEFT: len(os.listdir(folder / "tmp")),
        "tracebacks": (folder / "log").read_text(errors="replace").count("Traceback (most recent call last)"),
    }


def reference(app, folder, cache=None):
    """What gunicorn does. An app that fails there would show nothing."""
    key = hashlib.sha256(repr([app.files, app.interface, SCRIPT, sys.version]).encode()).hexdigest()
    if cache and (cache / key).exists():
        return json.loads((cache / key).read_text())
    seen = observe(app, folder, "gunicorn")
    is_sound = "failure" not in seen and not seen["tracebacks"] and '"error"' not in json.dumps(seen)
    assert is_sound, f"the app fails under gunicorn: {seen}\n{(folder / 'log').read_text()}"
    if cache:
        (cache / key).write_text(json.dumps(seen))
    return seen


def compare(seed, folder, server="coldfork", flags=(), cache=None, reforks=None):
    """How the server differs from gunicorn on this seed's app, as text. It is empty if they agree."""
    app = App(seed)
    right = reference(app, folder / "reference", cache)
    seen = observe(app, folder / server, server, flags)
    outcome = seen.pop(REFORK, None)
    (Counter() if reforks is None else reforks).update([outcome] * bool(outcome))
    # The workers that were refused have had startups of their own.
    if outcome == "refused" and seen["numbers taken"] > right["numbers taken"] > 0:
        right["numbers taken"] = seen["numbers taken"]
    # gunicorn never finalizes what a daemon thread's module holds, so to leave fewer is no fault.
    if seen.get(LEFT, 0) < right[LEFT]:
        right[LEFT] = seen.get(LEFT)
    if seen == right:
        return ""
    acts = ", ".join(f"{name} ({way})" for name, way in app.acts.items())
    lines = [f"seed {seed}, {app.interface}: {acts}"]
    for name in ["failure"] if "failure" in seen else sorted(right.keys() | seen.keys()):
        if right.get(name) != seen.get(name):
            lines += [f"  {name}", f"    right: {right.get(name)}", f"    seen:  {seen.get(name)}"]
    return "\n".join(lines)


def seed_range(text):
    first, _, end = text.partition("..")
    return range(int(first), int(end) if end else int(first) + 1)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("seeds", type=seed_range, help="a seed, or FIRST..END without END")
    parser.add_argument("--jobs", type=int, default=6 * os.cpu_count(), help="how many apps run at once")
    parser.add_argument("--cache", type=Path, help="a folder that keeps gunicorn's results")
    parser.add_argument("--keep", type=Path, help="a folder for the apps that differ, with their logs")
    parser.add_argument("--server", choices=SERVERS, default="coldfork", help="what to compare with gunicorn")
    parser.add_argument(
        "--reforks", dest="server", action="store_const", const="reforked", help="refork first"
    )
    arguments = sys.argv[1:]
    end = arguments.index("--") if "--" in arguments else len(arguments)
    options, flags = parser.parse_args(arguments[:end]), arguments[end + 1 :]
    if options.cache:
        options.cache.mkdir(parents=True, exist_ok=True)

    reforks = Counter()

    def run(seed):
        with tempfile.TemporaryDirectory(prefix="coldfork-differential-") as folder:
            try:
                report = compare(seed, Path(folder), options.server, flags, options.cache, reforks)
            except AssertionError as error:
                report = f"seed {seed}: {error}"
            if report:
                print(report, flush=True)
                if options.keep:
                    shutil.rmtree(options.keep / str(seed), ignore_errors=True)
                    shutil.copytree(folder, options.keep / str(seed))
        return "differ" if report else "agree"

    with ThreadPoolExecutor(options.jobs) as pool:
        outcomes = Counter(pool.map(run, options.seeds))
    print(
        f"{outcomes['agree']} agree, {outcomes['differ']} differ",
        *(f"; reforks {it}: {n}" for it, n in reforks.items()),
        sep="",
    )
    return bool(outcomes["differ"])


if __name__ == "__main__":
    sys.exit(main())
