"""Running a program that freezes. That cannot be undone, so each has an interpreter of its own."""

import os
import subprocess
import sys
import textwrap

import pytest
from harness import HAS_IMMORTALS

needs_immortals = pytest.mark.only_where(HAS_IMMORTALS)

PRELUDE = """
import gc, os, sys, threading, warnings, weakref
import coldfork

def immortal(thing):
    return sys.getrefcount(thing) > 2**30

def fresh(text):
    return "".join(["fresh ", text])

class Thing:
    pass

def copied_by(work):
    '''The bytes that a forked child comes to own by calling `work`.'''
    def private():
        with open("/proc/self/smaps_rollup") as lines:
            return next(int(line.split()[1]) << 10 for line in lines if line.startswith("Private_Dirty"))
    reader, writer = os.pipe()
    if not os.fork():
        before = private()
        work()
        os.write(writer, b"%d" % (private() - before))
        os._exit(0)
    os.close(writer)
    os.wait()
    return int(os.read(reader, 100))
"""


def run(program, allocator="debug"):
    """Run to a clean exit, teardown included. The debug allocator shows any use of freed memory."""
    done = subprocess.run(
        [sys.executable, "-X", "faulthandler", "-c", PRELUDE + textwrap.dedent(program)],
        env={**os.environ, "PYTHONMALLOC": allocator, "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stderr
    return done.stdout
