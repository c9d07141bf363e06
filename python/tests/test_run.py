"""`coldfork run`: the command is unchanged, and its children share its heap."""

import json
import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from harness import COLDFORK, ENVIRONMENT, HAS_IMMORTALS, PATIENCE, coldfork, missing

pytestmark = pytest.mark.usefixtures("outside_checkout")

PYTHON = sys.executable
THRESHOLD = 2000 if sys.version_info >= (3, 13) else 700
NO_FORK = "coldfork: nothing was frozen: the command ended without forking"
PRELUDE = """
import gc, json, os, sys

def is_frozen(thing):
    return not any(it is thing for it in gc.get_objects())

def in_child(work=lambda: None):
    sys.stdout.flush()
    if not os.fork():
        work()
        sys.stdout.flush()
        os._exit(0)
    assert os.wait()[1] == 0
"""
FORKS = "table = [[]]\nin_child(lambda: print(is_frozen(table)))"


def script(source, name="program.py", first_line=""):
    Path(name).write_text(first_line + PRELUDE + textwrap.dedent(source))
    Path(name).chmod(0o755)
    return name


def run(*arguments, status=0, env=None, **options):
    """What it printed, and its lines on stderr but for the one about an old interpreter."""
    command, env = [COLDFORK, "run", *arguments], {**ENVIRONMENT, **(env or {})}
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, env=env, **options)
    assert done.returncode == status, done.stderr
    return done.stdout, [line for line in done.stderr.splitlines() if "falling back to --mode" not in line]


@pytest.mark.parametrize(
    "command",
    [
        [PYTHON, "program.py"],
        [PYTHON, "-X", "utf8", "-Wignore::ImportWarning", "-m", "program", "-I"],
        ["./program.py"],
        ["env", "A=1", PYTHON, "program.py"],
        [PYTHON, "-c", "import os, sys; os.execvp(sys.executable, [sys.executable, 'program.py'])"],
    ],
    ids=["script", "module", "console script", "env", "launcher"],
)
def test_each_kind_of_command_is_frozen_before_it_forks(command):
    script(FORKS, first_line=f"#!{PYTHON}\n")
    assert run("--", *command) == ("True\n", [])


@pytest.mark.parametrize(
    "mode, expected",
    [
        ("disabled", [False, False, False, 0]),
        ("enabled", [False, False, True, THRESHOLD]),
        ("frozen", [True, False, True, THRESHOLD // 2]),
        ("immortal", [True, HAS_IMMORTALS, True, THRESHOLD // 2]),
    ],
)
def test_a_child_has_a_worker_s_collector(mode, expected):
    program = script("""
        table = [[] for _ in range(1000)]
        def facts():
            return is_frozen(table), sys.getrefcount(table[0]) > 2**30, gc.isenabled(), gc.get_threshold()[0]
        in_child(lambda: print(json.dumps(facts())))
    """)
    done = coldfork("run", "--mode", mode, PYTHON, program)
    assert json.loads(done.stdout) == expected
    assert ("falling back to --mode frozen" in done.stderr) == (mode == "immortal" and not HAS_IMMORTALS)


@pytest.mark.parametrize("own_site", [False, True])
def test_the_command_sees_what_it_would_alone(own_site, tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text("print('customized')")
    program = script("""
        import signal, subprocess
        print(sys.argv, sys.path, sorted(os.environ.items()), sys.flags, input(), os.getppid())
        print(getattr(sys.modules.get("sitecustomize"), "__file__", None))
        print([signal.getsignal(it) for it in range(1, 32)], flush=True)
        in_child()
        other = "import os, sys; print('coldfork' in sys.modules, sys.path, sorted(os.environ.items()))"
        subprocess.run([sys.executable, "-c", other], preexec_fn=os.getpid)
        sys.exit(7)
    """)
    env = {"PYTHONPATH": str(tmp_path / "site")} if own_site else {}
    command = [PYTHON, program, "--mode", "é"]
    alone = subprocess.run(command, input="typed", capture_output=True, text=True, env=ENVIRONMENT | env)
    assert run("--", *command, input="typed", env=env, status=7) == (alone.stdout, [])
    assert alone.stdout.count("customized\n") == 2 * own_site


def test_the_command_has_the_pid_and_dies_by_its_signal():
    command = [COLDFORK, "run", PYTHON, script("in_child()\nprint(os.getpid(), flush=True)\ninput()")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert int(process.stdout.readline()) == process.pid
        process.terminate()
        assert process.wait(PATIENCE) == -signal.SIGTERM


def test_a_signal_that_comes_during_the_freeze_still_ends_the_program():
    program = script("""
        import signal
        signal.signal(signal.SIGALRM, lambda *_: sys.exit(5))
        table = [[n] for n in range(300_000)]
        signal.setitimer(signal.ITIMER_REAL, 0.002)
        in_child()
    """)
    run(PYTHON, program, status=5)


def test_an_early_helper_does_not_use_up_the_freeze_and_a_scheduler_does_not_leak():
    program = script("""
        in_child()
        table = [[n] for n in range(100_000)]
        in_child(lambda: print(is_frozen(table)))
        blocks = []
        for _ in range(12):
            job = [[n] for n in range(10_000)]
            job.append(job)
            in_child()
            del job
            gc.collect()
            blocks.append(sys.getallocatedblocks())
        print(blocks[-1] - blocks[0] < 1000)
    """)
    printed, lines = run("-v", PYTHON, program)
    assert printed == "True\nTrue\n"
    assert len(lines) == 2 and all("froze the heap" in line for line in lines)


def test_what_is_dropped_after_the_fork_is_still_closed():
    program = script("""
        import multiprocessing, tempfile
        class Job:
            def __init__(self):
                self.parts = {"log": open("log", "w"), "folder": tempfile.TemporaryDirectory(dir=".")}
        job = Job()
        job.parts["log"].write("written")
        ours, theirs = multiprocessing.Pipe()
        child = multiprocessing.get_context("fork").Process(target=id, args=[theirs])
        del theirs
        child.start()
        child.join()
        del job
        print(open("log").read(), sorted(os.listdir()), ours.poll(30))
    """)
    assert run(PYTHON, program) == ("written ['log', 'program.py'] True\n", [])


POOL = """
    import multiprocessing
    def facts():
        table = sys.modules.get("table")
        return multiprocessing.get_start_method(), table and is_frozen(table.rows), gc.get_threshold()[0]
    if __name__ == "__main__":
        %s
        with multiprocessing.Pool(1) as pool:
            print(*pool.apply(facts))
"""


@pytest.mark.parametrize(
    "flags, own_choice, method",
    [
        ([], "pass", "forkserver" if sys.version_info >= (3, 14) else "fork"),
        (["--start-method", "fork"], "pass", "fork"),
        (["--start-method", "fork"], "multiprocessing.set_start_method('forkserver')", "forkserver"),
    ],
    ids=["default", "ours", "the program's"],
)
def test_a_pool_shares_what_is_preloaded_under_each_start_method(flags, own_choice, method):
    Path("table.py").write_text("rows = [[]]")
    printed = run("--preload", "table", *flags, PYTHON, script(POOL % own_choice))
    assert printed == (f"{method} True {THRESHOLD // 2}\n", [])


def test_a_spawned_pool_is_explained():
    _, [line] = run("--start-method", "spawn", PYTHON, script(POOL % "pass"))
    assert "nothing was frozen" in line and "spawn" in line


@pytest.mark.parametrize(
    "command, reason",
    [
        ([PYTHON, "-c", "import subprocess; subprocess.run('true', preexec_fn=int)"], NO_FORK),
        ([PYTHON, "-uI", "-c", "pass"], "-I"),
        (["./isolated"], "-E"),
        (["true"], "'true' is not Python"),
    ],
    ids=["no fork", "isolated", "isolated script", "not Python"],
)
def test_one_line_says_why_nothing_was_frozen(command, reason):
    script("in_child()", "isolated", f"#!{PYTHON} -sE\n")
    _, [line] = run("--", *command)
    assert "nothing was frozen" in line and reason in line


@pytest.mark.parametrize("handlers", ["", "python.PyOS_AfterFork_Child()"], ids=["none", "Python's"])
@pytest.mark.parametrize("freeze", ["", "import coldfork; coldfork.freeze(immortal=False)"])
def test_a_program_that_forks_from_c_is_told_once_unless_it_has_frozen_itself(handlers, freeze):
    program = script(f"""
        import ctypes, subprocess
        python = ctypes.PyDLL(None)
        assert subprocess.run("true", preexec_fn=int, capture_output=True).stderr == b""
        {freeze}
        for _ in range(2):
            {"python.PyOS_BeforeFork()" if handlers else ""}
            if not python.fork():
                {handlers}
                sys.exit() if {bool(handlers)} else os._exit(len([]))
            {"python.PyOS_AfterFork_Parent()" if handlers else ""}
            assert os.wait()[1] == 0
    """)
    said = run("--", PYTHON, program)[1]
    assert said == [] if freeze else len(said) == 1 and "forks from C" in said[0], said


@pytest.mark.parametrize(
    ("flags", "more", "is_told"),
    [([], "", True), (["--preload", "shop.tasks"], "", False), ([], "log = open('log', 'a')", False)],
)
def test_children_that_import_their_tasks_say_once_what_would_share_them(flags, more, is_told):
    Path("shop").mkdir()
    Path("shop/tasks.py").write_text(f"TABLE = list(range(300_000))\n{more}")
    program = script("""
        import contextlib, importlib
        def as_rq_does():
            import colorsys
            with contextlib.suppress(ImportError):
                importlib.import_module("shop.tasks.job")
        in_child(as_rq_does), in_child(as_rq_does)
    """)
    said = run(*flags, "--", PYTHON, program)[1]
    assert ["--preload shop.tasks would share it" in it for it in said] == [True] * is_told


def test_a_child_can_start_a_thread_that_a_preloaded_module_has_made():
    Path("tasks.py").write_text("import threading\nthread = threading.Thread(target=print, args=['ran'])")
    program = script("in_child(lambda: (it := __import__('tasks').thread, it.start(), it.join()))")
    assert run("--preload", "tasks", "--", PYTHON, program) == ("ran\n", [])


def test_a_shell_s_python_is_frozen_only_if_it_takes_the_shell_s_place():
    script(FORKS)
    printed, [_] = run("sh", "-c", f"yes | head -n 1; {PYTHON} program.py; exec {PYTHON} program.py")
    assert printed == "y\nFalse\nTrue\n"


def test_the_command_may_be_from_an_environment_without_coldfork():
    assert run(sys._base_executable, script(FORKS)) == ("True\n", [])


@pytest.mark.parametrize(
    "arguments, status, words",
    [
        (["no-such-command"], 127, "no such command"),
        (["program.py"], 127, "coldfork run -- python program.py"),
        (["./broken.py"], 126, "not an executable file"),
        (["--preload", "absent.models", PYTHON, "program.py"], 1, "No module named 'absent'"),
        (["--preload", "broken", PYTHON, "program.py"], 1, "ZeroDivisionError"),
        (["--preload", "shop/models.py", PYTHON, "program.py"], 2, "like shop.models"),
    ],
    ids=["missing", "no interpreter", "not executable", "missing module", "broken module", "a path"],
)
def test_a_mistake_is_named_and_nothing_runs(arguments, status, words):
    script("print('ran')")
    Path("broken.py").write_text("1 / 0")
    printed, lines = run(*arguments, status=status, env={"PATH": os.defpath})
    assert not printed and words in "\n".join(lines)


@pytest.mark.real_apps
def test_it_can_be_profiled():
    program = script("table = [[n] for n in range(200_000)]\nin_child(lambda: [len(row) for row in table])")

    def copies(mode):
        done = coldfork(
            "profile", "--json", "-", "--", COLDFORK, "run", "--mode", mode, "--", PYTHON, program
        )
        if "perf events are denied" in done.stderr:
            missing("perf events are denied here")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)["faults"]["cow"]

    assert copies("enabled") > 2000
    assert (copies("immortal") < 2000) == HAS_IMMORTALS


def test_the_command_does_not_wait_for_slow_modules_that_it_has_no_use_for():
    # From 3.14, `typing.NamedTuple` imports `ast`.
    slow = {"dataclasses", "inspect"} | ({"ast"} if sys.version_info < (3, 14) else set())
    program = f"import sys; print({slow} & sys.modules.keys())"
    assert run(PYTHON, "-c", program) == ("set()\n", [NO_FORK])
