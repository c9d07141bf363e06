"""The other commands, on a Python app."""

import json
import re
import sys
import urllib.request

import pytest
from harness import APPS, HAS_IMMORTALS, PATIENCE, Server, coldfork

pytestmark = pytest.mark.usefixtures("outside_checkout")


@pytest.mark.one_version
@pytest.mark.only_where(HAS_IMMORTALS)
def test_compare_runs_the_app_in_each_mode():
    flags = "--pythonpath", APPS, "-e", "RECORDS=50000", "--path", "/read", "--requests", 4, "-w", 1
    done = coldfork("compare", "lifecycle:app", *flags, "--modes", "frozen,immortal", "--json", "-")
    assert done.returncode == 0, done.stderr
    frozen, immortal = json.loads(done.stdout)["runs"]
    assert frozen["gc"] == immortal["gc"] == "cpython"
    copied = [run["workers"][0]["heap_copied_bytes"] for run in (frozen, immortal)]
    assert copied[0] > 3 * copied[1]
    assert "falling back" not in done.stdout


@pytest.mark.only_where(not HAS_IMMORTALS)
@pytest.mark.parametrize("modes", ["frozen,immortal", "immortal"])
def test_compare_names_a_run_for_the_mode_that_ran(modes):
    flags = "--pythonpath", APPS, "-e", "RECORDS=50000", "--path", "/read", "--requests", 4, "-w", 1
    done = coldfork("compare", "lifecycle:app", *flags, "--modes", modes, "--json", "-")
    assert done.returncode == 0, done.stderr
    saved = json.loads(done.stdout)
    assert [run["mode"] for run in saved["runs"]] == ["frozen"]
    assert "immortal" not in json.dumps(saved["verdict"])
    assert any("falling back" in note for note in saved["notes"])


def test_metrics_and_top_show_cpython_s_collections():
    with Server("lifecycle:app") as server:
        server.json("/garbage")
        worker, admin = server.stats()["workers"][0], f"127.0.0.1:{server.admin_port}"
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{admin}/metrics", timeout=PATIENCE) as response:
            assert f"\ncoldfork_collections_total {worker['collections']}\n" in response.read().decode()
        frame = coldfork("top", admin, "--once").stdout
    assert worker["collections"] > 10
    assert re.search(rf"\b{worker['pid']}\b.* {worker['collections']} ", frame), frame


def test_profile_names_the_interpreter_s_code():
    program = "import gc, os\nheap = [[] for _ in range(100_000)]\nos.wait() if os.fork() else gc.collect()"
    done = coldfork("profile", "--folded", "-", "--", sys.executable, "-c", program)
    if "perf events are denied" in done.stderr:
        pytest.skip("perf events are denied here")
    assert done.returncode == 0, done.stderr
    # An optimised build moves the loop's rare paths out of its symbol, and stripping leaves them unnamed.
    frames = r"_PyEval_EvalFrameDefault|PyEval_EvalCode;py::<module>"
    assert re.search(rf"^copy-on-write.*({frames})", done.stdout, re.MULTILINE), done.stdout[:2000]
