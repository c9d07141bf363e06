"""Runs CPython's own regression tests in a child that is forked after `coldfork.freeze()`.

    python python/tests/regressions.py [--unfrozen] MODULE...

A module is named as in the interpreter's `test` package: test_gc, test_asyncio.test_tasks. All are imported
before the freeze, so the tests' own classes, code and constants are immortal too. The names of the tests
that failed go to stdout, as JSON.
"""

import json
import os
import sys
import unittest
import warnings

import coldfork
from test import support


def main(*arguments, fork=os.fork):
    # Nothing that needs a network, a display or much memory.
    support.use_resources = {}
    support.verbose = 0
    report, _ = os.fdopen(os.dup(1), "w"), os.dup2(2, 1)
    modules = [f"test.{name}" for name in arguments if name != "--unfrozen"]
    suite = unittest.defaultTestLoader.loadTestsFromNames(modules)
    if "--unfrozen" not in arguments:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            coldfork.freeze()
    if child := fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    result = unittest.TextTestRunner(verbosity=0).run(suite)
    failed = {getattr(test, "test_case", test).id() for test, _ in result.failures + result.errors}
    json.dump(
        {"ran": result.testsRun, "failed": sorted(name.removeprefix("test.") for name in failed)}, report
    )
    report.flush()
    os._exit(0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
