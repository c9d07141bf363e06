"""This process's threads as the kernel sees them, be they Python's or not."""

import os


def ids() -> set[int]:
    return set(map(int, os.listdir("/proc/self/task")))


def first_argument(thread: int) -> int | None:
    """Of the system call that it is blocked in. One that is running, or has ended, has none."""
    try:
        with open(f"/proc/self/task/{thread}/syscall", "rb") as call:
            return int(call.read().split()[1], 16)
    except (OSError, IndexError):
        return None
