"""Noticing the native runtimes, and the locks, with which threads cannot be carried."""

import re
import signal
import sys
from pathlib import Path

from coldfork._fork import survey


def has_zmq() -> bool:
    return any(it.name.startswith("ZMQbg") for it in survey.threads())


def has_go() -> bool:
    """It preempts a goroutine by sending this signal to a thread's id."""
    caught = re.findall(rb"SigCgt:\s*(\w+)", Path("/proc/self/status").read_bytes())[0]
    return bool(int(caught, 16) >> (signal.SIGURG - 1) & 1) and not callable(signal.getsignal(signal.SIGURG))


def has_jvm() -> bool:
    return b"/libjvm.so\n" in Path("/proc/self/maps").read_bytes()


def has_shared_locks() -> bool:
    return (
        "multiprocessing.synchronize" in sys.modules
        and b"/dev/shm/sem." in Path("/proc/self/maps").read_bytes()
    )
