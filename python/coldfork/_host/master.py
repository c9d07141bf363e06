"""A master's steps, from the load to its exit."""

from coldfork._freeze import buffered
from coldfork._host import hooks
from coldfork._host.inheritance import ownership, steps


def before_load(has_one_worker: bool) -> None:
    steps.before_load(has_one_worker)
    hooks.call("before_load")


def after_load() -> None:
    steps.after_import()
    hooks.call("master_ready")


def release() -> None:
    """Give up what a fork cannot carry over."""
    steps.release()


def before_fork(number: int) -> None:
    if hooks.exist_for("before_fork"):
        hooks.call("before_fork", number)
        steps.release(thaw=False)
    # Or each worker would write the master's unwritten data again.
    buffered.flush_all()
    steps.before_fork()


def after_fork() -> None:
    steps.after_fork_in_master()
    hooks.call("after_fork_in_master")


def finish() -> None:
    try:
        hooks.call("master_exit")
    finally:
        ownership.end()
        buffered.flush_all()


def undo_load() -> None:
    """Remove what a load had made by the time that it failed."""
    steps.release_after_failure()
    ownership.end()
    buffered.flush_all()
