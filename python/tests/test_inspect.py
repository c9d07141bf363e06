"""`coldfork inspect` on Python programs whose answer is known, and the cures that it prints."""

import json
import operator
import os
import platform
import random
import re
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from harness import COLDFORK, PATIENCE, coldfork, eventually, free_port, missing, suspend
from trees import MIB, Tree, code_in, inspect, process, resident, size

pytestmark = pytest.mark.usefixtures("outside_checkout")
readable = pytest.mark.only_where(sys.version_info >= (3, 13))

LEADERS = {
    "reference-counts": "TABLE",
    "collector": "GRAPH",
    "allocator": "SURVIVORS",
    "rewritten": "PRICES",
    "new-memory": "CACHE",
    "not-preloaded": "TABLE",
}


class Shop(Tree):
    """Once it is entered, each of its two workers has done its work."""

    def __init__(self, scene, line, **variables):
        self.port = int(port[1]) if (port := re.search(r"127\.0\.0\.1:(\d+)", line)) else None
        super().__init__(line, SCENE=scene, **variables)

    def __enter__(self):
        try:
            lines = (self.process.stdout.readline() for _ in range(2))
            self.grown = self.ask_both() if self.port else dict(map(json.loads, lines))
            assert len(self.grown) == 2
        except BaseException:
            self.__exit__()
            raise
        return self

    def ask_both(self):
        grown = {}

        def ask():
            for pid, growth in map(json.loads, self.get_from_both(self.port)):
                grown.setdefault(pid, growth)
            return len(grown) == 2

        eventually(ask)
        return grown

    def inspect(self, *flags):
        self.inspection = inspect(self.pid, *flags)
        self.workers = [process(self.inspection, pid) for pid in self.grown]
        return self.inspection


def gunicorn(scene=None):
    preload = "" if scene == "not-preloaded" else "--preload"
    return f"gunicorn -w 2 -t {PATIENCE} -b 127.0.0.1:{free_port()} {preload} shop.web:app"


def multiprocessing(_=None, method="fork"):
    return f"python -m shop.pool {method}"


def owner(worker, name):
    found = (it for it in worker["python"]["owners"] if it["name"] == f"shop.data.{name}")
    return next(map(size, found), 0)


@readable
@pytest.mark.parametrize("launcher", [gunicorn, pytest.param(multiprocessing, marks=pytest.mark.real_apps)])
@pytest.mark.parametrize("cause", LEADERS)
def test_the_verdict_is_right_and_its_cure_works(cause, launcher):
    line, leader = launcher(cause), LEADERS[cause]
    with Shop(cause, line) as shop:
        inspection = shop.inspect()
    assert inspection["verdict"]["cause"] == cause, inspection["verdict"]
    for worker in shop.workers:
        python = worker["python"]
        assert python["version"] == platform.python_version()
        assert python["owners"][0]["name"] == f"shop.data.{leader}"
        for rows in python["owners"], python["types"]:
            for column in "copied_bytes", "new_bytes":
                assert sum(row[column] for row in rows) == worker[column]
        assert ("shop.data" in python["late_imports"]) == (cause == "not-preloaded")
        if cause == "not-preloaded":
            assert owner(worker, "COLD") == pytest.approx(60_000 * (352 + 8), rel=0.1)
        else:
            assert owner(worker, "COLD") < MIB
            # A collection also copies the interpreter's own objects, which are not the graph's.
            known = 90_000 * 3 * 64 if cause == "collector" else shop.grown[worker["pid"]][leader]
            assert owner(worker, leader) == pytest.approx(known, rel=0.1)

    variables = {}
    if cause in ("rewritten", "new-memory"):
        assert "before the fork" in inspection["verdict"]["cure"]
        variables["EARLY"] = "1"
    else:
        line = code_in(inspection, "coldfork serve" if launcher is gunicorn else "coldfork run")
    with Shop(cause, line, **variables) as cured:
        cured.inspect()
    for before, after in zip(shop.workers, cured.workers):
        assert owner(after, leader) < owner(before, leader) / 5
        # The allocator's scene needs room for its temporary strings, wherever they go.
        assert size(after) < size(before) * (0.8 if cause == "allocator" else 0.4)


@readable
@pytest.mark.real_apps
def test_gc_freeze_helps_where_the_verdict_says_so_and_not_elsewhere():
    with Shop("collector", multiprocessing(), FREEZE="1") as shop:
        assert shop.inspect()["verdict"]["cause"] == "none"
    with Shop("reference-counts", multiprocessing(), FREEZE="1") as shop:
        assert "`gc.freeze()` would not help" in shop.inspect()["verdict"]["cure"]


@readable
def test_a_worker_that_reads_and_collects_is_not_told_that_gc_freeze_will_do():
    also_collect = "import gc, shop.data; shop.data.WORK['all'] = gc.collect"
    with Shop("reference-counts", multiprocessing(), BEFORE_FORK=also_collect) as shop:
        assert shop.inspect()["verdict"]["cause"] == "reference-counts"


@readable
@pytest.mark.real_apps
@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_workers_that_are_not_forked_from_the_program_get_a_cure_that_works(method):
    with Shop("not-preloaded", multiprocessing(method=method)) as shop:
        inspection = shop.inspect()
        text = coldfork("inspect", shop.pid).stdout
    assert inspection["verdict"]["cause"] == "not-preloaded"
    assert "shop.data.TABLE" in text.partition("Cure:")[0]
    before_fork = code_in(inspection, "multiprocessing.") if method == "spawn" else ""
    with Shop("not-preloaded", code_in(inspection, "coldfork run"), BEFORE_FORK=before_fork) as cured:
        assert cured.inspect()["verdict"]["cause"] == "none"


@readable
@pytest.mark.real_apps
def test_a_late_import_in_a_preloaded_app_is_named_in_the_cure():
    with Shop("not-preloaded", gunicorn().replace("shop.web", "shop.lazy")) as shop:
        inspection = shop.inspect()
    assert inspection["verdict"]["cause"] == "not-preloaded"
    assert code_in(inspection, "import shop.data") and code_in(inspection, "coldfork serve -w 2")


@readable
@pytest.mark.real_apps
def test_a_second_cure_keeps_the_flags_of_the_first():
    with Shop("not-preloaded", "coldfork run --preload json,csv -- " + multiprocessing()) as shop:
        assert code_in(shop.inspect(), "coldfork run --preload json,csv --preload shop.data")


@readable
@pytest.mark.real_apps
def test_under_coldfork_serve_the_cure_for_a_late_import_is_to_import_it():
    line = f"coldfork serve -w 2 -b 127.0.0.1:{free_port()} "
    with Shop("none", line + "shop.lazy:app") as shop:
        before = shop.inspect()
    assert before["verdict"]["cause"] == "not-preloaded"
    Path("eager.py").write_text(f"from shop.lazy import app\n{code_in(before, 'import ')}")
    with Shop("none", line + "eager:app") as cured:
        assert cured.inspect()["verdict"]["cause"] == "none"


@readable
@pytest.mark.real_apps
def test_a_leak_in_an_app_that_is_not_preloaded_is_still_a_leak():
    with (
        Shop("leak", gunicorn("not-preloaded"), LEAK_BYTES=str(MIB)) as shop,
        shop.connect(shop.port) as held,
    ):
        held.sendall(b"GET")
        for _ in range(120):
            shop.get(shop.port)
        assert shop.inspect()["verdict"]["cause"] == "new-memory"


@readable
@pytest.mark.real_apps
def test_recycling_as_printed_bounds_a_leak():
    def leaked(line):
        with Shop("leak", line, LEAK_BYTES="16000") as shop:
            for _ in range(4200):
                shop.get(shop.port)
            inspection = inspect(shop.pid)
        return inspection, sum(owner(it, "CACHE") for it in inspection["processes"] if it["python"])

    inspection, before = leaked(gunicorn())
    assert leaked(code_in(inspection, shutil.which("gunicorn", path=COLDFORK.parent)))[1] < before / 2


@readable
def test_the_target_does_not_grow_and_a_worker_alone_gives_the_same_owners():
    with Shop("reference-counts", multiprocessing()) as shop:
        pids = [shop.pid, *shop.grown]
        for pid in pids:
            suspend(pid)
        before = resident(*pids)
        shop.inspect()
        alone = inspect(pids[1])
        # A shared page counts as private while the kernel moves it, as it does to make huge pages.
        eventually(lambda: all(map(operator.le, resident(*pids), before)))
    assert alone["verdict"]["cause"] == "reference-counts"
    assert owner(alone["processes"][0], "TABLE") == owner(shop.workers[0], "TABLE")
    types = [it["name"] for it in shop.workers[0]["python"]["types"]]
    assert types[0] == "str" and "shop.data.Entry" in types[:6]


@readable
def test_each_kind_of_container_is_measured_and_names_stay_text():
    with Shop("shapes", multiprocessing()) as shop:
        shop.inspect("--html", "page.html")
        text = coldfork("inspect", shop.pid).stdout
    worker = shop.workers[0]
    known = shop.grown[worker["pid"]]
    del known["FILLER"]
    assert {name: owner(worker, name) for name in known} == pytest.approx(known, rel=0.1)
    assert r"shop.data.<img>\u{1b}[2J`" in text and "\x1b" not in text
    page = Path("page.html").read_text()
    assert "shop.data.&lt;img&gt;" in page and "<img" not in page


@readable
def test_words_that_only_look_like_references_own_nothing():
    with Shop("decoy", multiprocessing()) as shop:
        shop.inspect()
    for worker in shop.workers:
        assert owner(worker, "DECOY") < MIB / 10
        assert owner(worker, "ZEROS") == pytest.approx(8 * MIB, rel=0.1)
        assert owner(worker, "BLOBS") == pytest.approx(4000 * 2048, rel=0.1)


@readable
@pytest.mark.real_apps
def test_a_browser_shows_the_verdict_first():
    browser = shutil.which("chromium") or missing("chromium is not installed: run tests/install")
    with Shop("shapes", multiprocessing()) as shop:
        verdict = shop.inspect("--html", "page.html")["verdict"]
    flags = "--headless", "--no-sandbox", "--user-data-dir=profile", "--disable-background-networking"
    command = [browser, *flags, "--dump-dom", Path("page.html").resolve().as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, check=True, timeout=5 * PATIENCE).stdout
    body = page.partition("<body")[2]
    places = [body.index(it) for it in (verdict["summary"], "shop.data.&lt;img&gt;", "Cure", "<svg")]
    assert places == sorted(places) and "<img" not in page


@readable
@pytest.mark.real_apps
def test_watching_names_the_owner_that_grows():
    with (
        Shop("leak", gunicorn(), LEAK_BYTES=str(MIB)) as shop,
        Tree(f"coldfork inspect {shop.pid} --watch 10ms") as watcher,
    ):
        lines = map(bytes.decode, watcher.process.stdout)
        next(lines)
        for _ in range(8):
            shop.get(shop.port)
        grown = next(it for it in lines if re.match(r" +\+[78]\.\d MiB", it))
    assert grown.split()[2:] == ["shop.data.CACHE", "bytes"]


CHURN = """
import gc, os, sys
os.fork() and os.fork()
os.write(1, b"forked\\n")
for turn in range(5000):
    TABLE = {str(it): [it / 2, bytes(it % 900), {it}] for it in range(turn % 7 * 4000)}
    sys.modules[f"made{turn % 50}"] = type(sys)("made")
    gc.collect(turn % 3)
"""


@readable
@pytest.mark.real_apps
def test_a_heap_may_change_while_it_is_read():
    Path("churn.py").write_text(CHURN)
    with Tree("python churn.py") as tree:
        for _ in range(3):
            tree.process.stdout.readline()
        for _ in range(3):
            for worker in inspect(tree.pid)["processes"]:
                assert sum(map(size, worker["python"]["owners"])) == size(worker)


def scribble(pid, chance, words):
    """Overwrite words of a stopped process with lengths, with pointers and with noise."""
    lines = [it.split() for it in Path(f"/proc/{pid}/maps").read_text().splitlines()]
    ranges = [range(*(int(it, 16) for it in line[0].split("-")), 8) for line in lines if line[1] == "rw-p"]
    with open(f"/proc/{pid}/mem", "r+b", buffering=0) as memory:
        for _ in range(words):
            here, there = (chance.choice(it) for it in chance.choices(ranges, map(len, ranges), k=2))
            pointers = here - 16, there & ~15, int.from_bytes(os.pread(memory.fileno(), 8, there), "little")
            word = chance.choice(
                [0, 1, 1 << chance.randrange(64), 2**64 - 1, chance.getrandbits(64), *pointers]
            )
            os.pwrite(memory.fileno(), word.to_bytes(8, "little"), here)


@readable
@pytest.mark.real_apps
def test_a_corrupt_heap_is_read_in_bounded_time_and_memory():
    def limit():
        resource.setrlimit(resource.RLIMIT_DATA, (512 * MIB, 512 * MIB))
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))

    chance = random.Random(14)
    with Shop("reference-counts", multiprocessing()) as shop:
        pids = [shop.pid, *shop.grown]
        for pid in pids:
            suspend(pid)
        for words in 300, 3000, 20_000:
            for pid in pids:
                scribble(pid, chance, words)
            done = coldfork("inspect", shop.pid, "--json", "out.json", preexec_fn=limit)
            assert (done.returncode, done.stderr) == (0, "")
            for worker in json.loads(Path("out.json").read_text())["processes"]:
                assert not worker["python"] or sum(map(size, worker["python"]["owners"])) == size(worker)


@readable
@pytest.mark.parametrize("preload", ["--preload", pytest.param("", marks=pytest.mark.real_apps)])
def test_most_of_a_django_worker_has_an_owner(preload):
    for command in ["-m", "django", "startproject", "mysite", "."], ["manage.py", "migrate"]:
        subprocess.run([sys.executable, *command], check=True, capture_output=True)
    port = free_port()
    with Tree(f"gunicorn -w 2 -t {PATIENCE} -b 127.0.0.1:{port} {preload} mysite.wsgi:application") as site:
        for path in ["/", "/admin/login/"] * 10:
            site.get_from_both(port, path)
        _, *workers = inspect(site.pid)["processes"]
    for python in (worker["python"] for worker in workers):
        owned = sum(size(it) for it in python["owners"] if not it["name"].startswith("("))
        assert owned >= 0.8 * python["heap_bytes"] > 4 * MIB
        assert "mysite.urls" in python["late_imports"]


@pytest.mark.only_where(sys.version_info < (3, 13))
def test_an_earlier_python_gets_a_verdict_from_its_pages_and_a_note():
    with Shop("reference-counts", gunicorn()) as shop:
        inspection = shop.inspect()
    assert [it["python"] for it in inspection["processes"]] == [None] * 3
    assert "need CPython 3.13" in inspection["notes"][0]
    assert inspection["verdict"]["cause"] == "unclear"
    assert "byte-identical" in inspection["verdict"]["summary"]


@readable
def test_freed_space_is_told_from_a_c_library_s_memory():
    Path("holder.py").write_text("""if True:
        import ctypes, os, signal
        libc = ctypes.CDLL(None)
        libc.malloc.restype = ctypes.c_void_p
        if os.fork() == 0:
            blocks = [ctypes.memset(libc.malloc(1 << 16), 1, 1 << 16) for _ in range(480)]
            for block in blocks[:160]:
                libc.free(ctypes.c_void_p(block))
            print(os.getpid(), flush=True)
        signal.pause()
    """)
    with Tree("python holder.py") as tree:
        pid = int(tree.process.stdout.readline())
        owners = {it["name"]: size(it) for it in process(inspect(tree.pid), pid)["python"]["owners"]}
    assert owners["(freed space)"] == pytest.approx(10 * MIB, rel=0.1)
    assert owners["(C libraries)"] == pytest.approx(20 * MIB, rel=0.1)
