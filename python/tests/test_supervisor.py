"""The supervisor leaves the interpreter that started it, and stays the same process to others."""

import contextlib
import gzip
import importlib.util
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from harness import COLDFORK, ENVIRONMENT, PATIENCE, Server, coldfork, eventually, missing, write_app

pytestmark = pytest.mark.usefixtures("outside_checkout")

OWN_VARIABLES = """
    import os
    def answer():
        return {name: os.environ[name] for name in os.environ if "PRELOAD" in name or "SUPERVISOR" in name}
"""


@pytest.fixture
def witness():
    """A `sitecustomize` that maps a file, so that a started interpreter shows from outside."""
    Path("witness").write_text("x")
    Path("sitecustomize.py").write_text(
        "import mmap\nwith open('witness', 'r+b') as file:\n    kept = mmap.mmap(file.fileno(), 0)\n"
    )
    return {"PYTHONPATH": str(Path.cwd())}


def has_interpreter(pid):
    return f"{Path.cwd()}/witness" in Path(f"/proc/{pid}/maps").read_text()


@pytest.mark.parametrize("as_module", [False, True])
def test_the_supervisor_holds_no_interpreter(witness, as_module):
    options = {"program": (sys.executable, "-m", "coldfork")} if as_module else {}
    with Server(write_app(OWN_VARIABLES), env=witness, **options) as server:
        assert has_interpreter(server.stats()["workers"][0]["pid"])
        assert not has_interpreter(server.process.pid)
        assert server.json("/") == {}
        if not as_module:
            assert Path(f"/proc/{server.process.pid}/comm").read_text() == "coldfork\n"
        assert server.stop() == 0


@pytest.mark.one_version
def test_the_app_gets_the_user_s_own_preload():
    with Server(write_app(OWN_VARIABLES), env={"LD_PRELOAD": "libm.so.6"}) as server:
        assert server.json("/") == {"LD_PRELOAD": "libm.so.6"}


@pytest.mark.one_version
def test_the_package_may_lie_in_a_folder_that_ld_preload_cannot_name(witness):
    folder = Path("a: b").absolute()
    shutil.copytree(importlib.util.find_spec("coldfork").submodule_search_locations[0], folder / "coldfork")
    with open("sitecustomize.py", "a") as file:
        file.write(f"import sys\nsys.path.insert(0, {str(folder)!r})\n")
    with Server("hello:app", env=witness) as server:
        assert str(folder) in Path(f"/proc/{server.process.pid}/maps").read_text()
        assert not has_interpreter(server.process.pid)


def test_a_program_that_calls_main_goes_on_after_it():
    Path("wrapper.py").write_text("from coldfork.__main__ import main\nprint('returned', main())\n")
    with Server("hello:app", program=(sys.executable, "wrapper.py")) as server:
        assert server.stop() == 0
    assert server.logged("returned 0")


@pytest.mark.one_version
def test_a_failure_to_start_is_printed_as_by_any_command():
    done = coldfork("serve", "hello:app", "--pid", "/nowhere/pid")
    assert done.returncode == 1
    assert done.stderr.startswith("error: ") and "/nowhere/pid" in done.stderr


@pytest.mark.parametrize(
    "program", [[COLDFORK], [sys.executable, "-m", "coldfork"]], ids=["script", "module"]
)
def test_as_pid_1_a_term_during_the_package_s_import_is_kept(program):
    alone = ["unshare", "--map-root-user", "--pid", "--fork", "--kill-child", "--mount-proc"]
    if subprocess.run([*alone, "true"]).returncode:
        missing("this machine allows no pid namespaces")
    Path("sitecustomize.py").write_text(
        "import os, signal, sys\n"
        "def stop(event, arguments):\n"
        "    if event == 'import' and arguments[0] == 'coldfork._native' and os.getpid() == 1:\n"
        "        signal.raise_signal(signal.SIGTERM)\n"
        "sys.addaudithook(stop)\n"
    )
    command = [*alone, *program, "serve", "wsgiref.simple_server:demo_app", "-b", "127.0.0.1:0"]
    environment = ENVIRONMENT | {"PYTHONPATH": str(Path.cwd())}
    done = subprocess.run(command, env=environment, timeout=PATIENCE, capture_output=True, text=True)
    assert done.returncode == 0 and "stopped" in done.stderr, done.stderr


SLOW_IMPORT = """
    import atexit, gzip, sys, time
    plain, packed = open("plain", "w"), gzip.open("packed.gz", "wt")
    for file in plain, packed, sys.stdout:
        file.write("unflushed")
    atexit.register(lambda: open("exited", "w").close())
    open("importing", "w").close()
    while True:
        time.sleep(0.01)
"""


@pytest.mark.parametrize(
    ("number", "whom"),
    [(signal.SIGTERM, "supervisor"), (signal.SIGINT, "supervisor"), (signal.SIGTERM, "all")],
)
def test_a_stop_during_the_import_keeps_what_that_has_written(number, whom):
    command = [COLDFORK, "serve", write_app(SLOW_IMPORT), "-b", "127.0.0.1:0"]
    with subprocess.Popen(command, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as server:
        try:
            eventually(Path("importing").exists)
            masters = Path(f"/proc/{server.pid}/task/{server.pid}/children").read_text().split()
            server.send_signal(number)
            for master in masters if whom == "all" else ():
                with contextlib.suppress(ProcessLookupError):
                    os.kill(int(master), number)
            printed, log = server.communicate(timeout=PATIENCE)
        finally:
            server.kill()
    assert server.returncode == 0 and b"error" not in log.lower(), log
    assert (
        printed
        == Path("plain").read_bytes()
        == gzip.decompress(Path("packed.gz").read_bytes())
        == b"unflushed"
    )
    assert Path("exited").exists()


@pytest.mark.one_version
@pytest.mark.parametrize(
    ("limit", "steps", "fix"),
    [("nofile", range(6, 99, 3), "ulimit -Hn"), ("nproc", range(1, 99), "ulimit -u")],
)
def test_under_any_limit_it_serves_or_says_which_to_raise(limit, steps, fix):
    command = [COLDFORK, "serve", "wsgiref.simple_server:demo_app", "-w1", "-b", "127.0.0.1:0"]
    for allowed in steps:
        # Nothing else may count against the limit on processes, which also spares root.
        alone = ["unshare", "--user"]
        if os.getuid() == 0:
            may_read = [f"--{kind}-caps=+dac_override" for kind in ("inh", "ambient")]
            alone = ["setpriv", f"--reuid={50_000 + os.getpid() % 100 * 100 + allowed}", *may_read]
        limited = [*alone, "prlimit", f"--{limit}={allowed}", *command]
        until_ready = [sys.executable, Path(__file__).with_name("until_ready.py"), *limited]
        done = subprocess.run(until_ready, env=ENVIRONMENT, timeout=PATIENCE, capture_output=True, text=True)
        if "] ready" in done.stdout:
            break
        assert done.returncode == 1 and f"help: raise `{fix}`" in done.stdout, done.stdout
    assert steps[0] < allowed < steps[-1]
