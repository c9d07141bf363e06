"""CPython's own regression tests, from the interpreter's `test` package, in the child of a frozen process."""

import importlib.util
import json
import subprocess
import sys
from pathlib import Path

import pytest
from harness import missing

pytestmark = pytest.mark.usefixtures("outside_checkout")

GROUPS = {
    "collector": "gc finalization",
    "weak references": "weakref weakset",
    "objects": "dict set descr class type_cache",
    "code": "generators coroutines asyncgen frame code scope opcache context",
    "asyncio": "asyncio.test_tasks asyncio.test_futures asyncio.test_locks asyncio.test_queues",
}
# docs/freeze.md explains each.
DIFFERENCES = {
    (3, 14): {"test_opcache.TestSpecializer.test_load_const"},
}


def regressions(*arguments):
    command = [sys.executable, Path(__file__).with_name("regressions.py"), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


def needs_regression_tests():
    if not (importlib.util.find_spec("test") and importlib.util.find_spec("test.test_gc")):
        missing("this interpreter has no regression tests: Debian has them in libpython3.X-testsuite")


@pytest.mark.parametrize("group", GROUPS)
def test_they_pass_after_a_freeze(group):
    needs_regression_tests()
    outcome, log = regressions(*(f"test_{name}" for name in GROUPS[group].split()))
    assert outcome["ran"] > 50
    if failed := set(outcome["failed"]) - DIFFERENCES.get(sys.version_info[:2], set()):
        # Some fail on a given build or machine, with or without coldfork.
        assert failed <= set(regressions("--unfrozen", *failed)[0]["failed"]), log
