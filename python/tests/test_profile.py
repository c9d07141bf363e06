"""The cures that `coldfork profile` prints, run as they are printed."""

import json
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from harness import COLDFORK, PATIENCE, coldfork, missing
from trees import Tree, code_in

pytestmark = [
    pytest.mark.real_apps,
    pytest.mark.usefixtures("outside_checkout"),
    pytest.mark.only_where(sys.version_info >= (3, 12)),
]

# The workers wait for one another, so that each one's pages are shared when it writes them.
JOB = """
import multiprocessing, sys
{at_the_top}

def work(barrier):
    from atlas import places
    for row in places.ROWS:
        row[0]
    barrier.wait()

if __name__ == "__main__":
    {method}
    barrier = multiprocessing.Barrier(2)
    workers = [multiprocessing.Process(target=work, args=[barrier]) for _ in range(2)]
    [worker.start() for worker in workers]
    [worker.join() for worker in workers]
"""


def write_job(method, at_the_top=""):
    Path("atlas").mkdir(exist_ok=True)
    Path("atlas/__init__.py").touch()
    Path("atlas/places.py").write_text("ROWS = [bytes(400) + b'.' * (n % 2) + b'.' for n in range(50_000)]")
    choose = f"multiprocessing.set_start_method({method!r})"
    Path("job.py").write_text(JOB.format(at_the_top=at_the_top, method=choose))


def profile(*command):
    done = coldfork("profile", "--json", "-", "--", *command)
    if "perf events are denied" in done.stderr:
        missing("perf events are denied here")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("method", "at_the_top", "cause"),
    [
        ("fork", "import atlas.places", "reference-counts"),
        ("fork", "", "not-preloaded"),
        ("forkserver", "", "not-preloaded"),
        ("spawn", "import atlas.places", "not-preloaded"),
    ],
)
def test_the_cure_works_as_it_is_printed(method, at_the_top, cause):
    write_job(method, at_the_top)
    before = profile(sys.executable, "job.py")
    assert before["verdict"]["cause"] == cause, before["verdict"]
    if method == "spawn":
        assert code_in(before, "multiprocessing.") == 'multiprocessing.set_start_method("fork")'
        write_job("fork", at_the_top)
    after = profile(COLDFORK, *shlex.split(code_in(before, "coldfork run"))[1:])
    assert after["verdict"]["cause"] == "none", (before["verdict"], after["verdict"])


TITLED = """
import ctypes, os, signal
from atlas import places
with open("/proc/self/stat") as stat:
    start, end = map(int, stat.read().rpartition(")")[2].split()[45:47])
ctypes.memmove(start, b"job: master".ljust(end - start, b"\\0"), end - start)
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
print(flush=True)
signal.sigwait([signal.SIGUSR1])
if not os.fork():
    for row in places.ROWS:
        row[0]
    print(flush=True)
signal.pause()
"""


@pytest.mark.only_where(sys.version_info >= (3, 13))
def test_a_program_that_has_set_its_title_still_gets_its_command_in_the_cure():
    write_job("fork")
    Path("titled.py").write_text(TITLED)
    with Tree("python titled.py --fast") as tree:
        tree.process.stdout.readline()
        assert Path(f"/proc/{tree.pid}/cmdline").read_text().startswith("job: master")
        command = [COLDFORK, "profile", "--pid", str(tree.pid), "--duration", "5m", "--json", "-"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as profiler:
            if "perf events are denied" in profiler.stderr.readline():
                missing("perf events are denied here")
            tree.process.send_signal(signal.SIGUSR1)
            tree.process.stdout.readline()
            profiler.send_signal(signal.SIGINT)
            found = json.loads(profiler.communicate(timeout=PATIENCE)[0])
    assert code_in(found, "coldfork run") == "coldfork run -- python titled.py --fast"
