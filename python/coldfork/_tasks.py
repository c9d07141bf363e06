"""This process's threads as the kernel sees them, be they Python's or not."""

import os

from coldfork._native import carry


def ids() -> set[int]:
    return set(map(int, os.listdir("/proc/self/task")))


def first_argument(thread: int) -> int | None:
    """Of the system call that it is blocked in. One that is running, or has ended, has none."""
    if rest := carry.rest_of(thread):
        return rest[0]
    try:
        with open(f"/proc/self/task/{thread}/syscall", "rb") as call:
            return int(call.read().split()[1], 16)
    except (OSError, IndexError):
        return None
